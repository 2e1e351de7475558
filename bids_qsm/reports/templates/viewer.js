"use strict";
// What the viewer shows: a layer in a window, with the outlines of masks and of one atlas.

const MASK_COLOURS = [[255, 60, 60], [0, 255, 255]];
const SIDES = { 3: "left", 4: "right" };
const ZOOM_ON_A_PLACE = 3;
const ZOOM_ON_A_REGION = 2;

class Viewer {
  constructor(root) {
    this.root = root;
    ({ scan: this.scan, atlases: this.atlases } = JSON.parse(root.querySelector("script").text));
    this.planes = new Planes(root, this.scan, () => this.draw());
    const on = (name, kind, act) => this.control(name)?.addEventListener(kind, act);
    on("layer", "input", () => this.resetWindow());
    on("reset", "click", () => this.resetWindow());
    on("atlas", "input", () => this.listRegions());
    on("region", "input", () => this.control("region").value && this.goToRegion(this.control("region").value));
    for (const name of ["low", "high"]) on(name, "change", () => this.correctWindow());
    for (const axis of "xyz") on(axis, "change", () => this.goToTyped());
    for (const kind of ["input", "change", "click"]) root.querySelector(".controls").addEventListener(kind, () => this.draw());
    root.closest(".view").addEventListener("click", (event) => this.follow(event.target));
    addEventListener("picked", () => this.draw());
    this.listRegions();
    this.resetWindow();
    this.recall(memory.get(root.dataset.name));
    this.draw();
  }

  control(name) {
    return this.root.querySelector(`[name=${name}]`);
  }

  get layer() {
    return this.scan.layers[this.control("layer").selectedIndex];
  }

  get atlas() {
    return this.atlases[this.control("atlas")?.selectedIndex];
  }

  // Pages show ppb where files have ppm.
  get shownUnit() {
    return this.layer.unit === "ppm" ? ["ppb", 1000] : [this.layer.unit, 1];
  }

  get typedWindow() {
    return ["low", "high"].map((name) => this.control(name).valueAsNumber);
  }

  get usualWindow() {
    return this.layer.window.map((limit) => Number((limit * this.shownUnit[1]).toPrecision(6)));
  }

  setWindow([low, high]) {
    const step = Number((10 ** Math.floor(Math.log10((high - low) / 20))).toPrecision(1));
    Object.assign(this.control("low"), { step, value: low });
    Object.assign(this.control("high"), { step, value: high });
    this.root.querySelector(".unit").textContent = this.shownUnit[0];
    this.window = [low, high];
  }

  resetWindow() {
    this.setWindow(this.usualWindow);
  }

  // An empty end becomes the usual one, and ends that are reversed change places.
  correctWindow() {
    const ends = this.typedWindow.map((limit, end) => (isNaN(limit) ? this.usualWindow[end] : limit));
    if (!this.typedWindow.some(isNaN) && ends[0] < ends[1]) return;
    this.setWindow(ends[0] === ends[1] ? this.usualWindow : ends.sort((a, b) => a - b));
  }

  // The numbers of a region's structures. Releases before 0.4.0 knew no regions of several.
  members(region) {
    const { members, names } = this.atlas;
    return members && Object.hasOwn(members, region) ? members[region] : names.includes(region) ? [names.indexOf(region) + 1] : [];
  }

  listRegions() {
    const { names = [], titles, wholes = {} } = this.atlas ?? {};
    const options = [...Object.entries(wholes), ...names.map((name, place) => [name, titles[place]])];
    this.control("region")?.replaceChildren(new Option("All regions", ""), ...options.map(([name, title]) => new Option(title, name)));
  }

  recall(state) {
    if (!state) return;
    for (const [name, value] of Object.entries(state.controls)) {
      const control = this.control(name);
      if (control?.type === "checkbox") control.checked = value;
      else if (control && (!control.options || [...control.options].some((option) => option.value === value))) control.value = value;
      if (name === "atlas") this.listRegions();
    }
    this.setWindow(state.window);
    state.point.forEach((index, axis) => this.planes.moveTo(axis, index));
    this.planes.corner = state.corner;
  }

  remember() {
    const names = ["layer", "zoom", "mask", "labels", "atlas", "region"].filter((name) => this.control(name));
    const valueOf = (control) => (control.type === "checkbox" ? control.checked : control.value);
    const controls = Object.fromEntries(names.map((name) => [name, valueOf(this.control(name))]));
    memory.set(this.root.dataset.name, { controls, window: this.window, point: this.planes.point, corner: this.planes.corner });
  }

  // From a row of a table, a close-up or an entry of a legend.
  async follow(target) {
    const source = target.closest("[data-at], [data-region]");
    if (!source || target.closest(".verdict")) return;
    const { at, region } = source.dataset;
    let zoom = ZOOM_ON_A_PLACE;
    if (at) this.planes.mm = at.split(" ").map(Number);
    else {
      const name = source.closest("[data-atlas]")?.dataset.atlas ?? source.closest("[data-key=atlas] > .view").dataset.name;
      const heading = source.closest("table")?.tHead.rows[0].cells[target.closest("td, th")?.cellIndex];
      if (!this.atlases.some(({ atlas }) => atlas === name)) return;
      this.control("atlas").value = name;
      this.listRegions();
      if (!(await this.goToRegion(region, source.dataset.side ?? heading?.dataset.side))) return;
      zoom = ZOOM_ON_A_REGION;
    }
    this.planes.zoom.value = zoom;
    this.planes.zoomBy(1);
    this.root.scrollIntoView({ block: "center" });
    this.draw();
  }

  // Shows it alone, from its voxel that is nearest to its centre. Without a `side`, the left comes first.
  async goToRegion(region, side) {
    this.root.ariaBusy = true;
    const [{ sides, labels }, members] = [await this.decoded(), new Set(this.members(region))];
    const voxels = [];
    for (let at = 0; at < labels.length; at++) if (members.has(labels[at])) voxels.push(at);
    const onSide = (wanted) => voxels.filter((at) => SIDES[sides[at]] === wanted);
    const chosen = [onSide(side ?? "left"), voxels].find((some) => some.length);
    const { shape } = this.scan;
    const points = chosen?.map((at) => this.planes.steps.map((step, axis) => Math.floor(at / step) % shape[axis])) ?? [];
    const centre = [0, 1, 2].map((axis) => points.reduce((sum, point) => sum + point[axis], 0) / points.length);
    const away = (point) => Math.hypot(...point.map((index, axis) => (index - centre[axis]) * this.scan.voxel[axis]));
    if (chosen) {
      points.reduce((best, point) => (away(point) < away(best) ? point : best)).forEach((index, axis) => this.planes.moveTo(axis, index));
      this.control("labels").checked = true;
    }
    this.control("region").value = chosen ? region : "";
    this.draw();
    return Boolean(chosen);
  }

  goToTyped() {
    const typed = [..."xyz"].map((axis) => this.control(axis).valueAsNumber);
    this.planes.mm = typed.map((mm, axis) => (isNaN(mm) ? this.planes.mm[axis] : mm));
    // Rounding one coordinate to its voxel must not move the others, unless the place is out of view.
    const away = Math.hypot(...typed.map((mm, axis) => mm - this.planes.mm[axis]));
    this.typedAt = away < Math.hypot(...this.scan.voxel) ? this.planes.at : null;
    this.draw();
  }

  async decoded() {
    const { scan, layer, atlas } = this;
    const { masks, sides } = await (scan.decoded ??= decodeMasks(scan));
    const values = await (layer.decoded ??= decodeLayer(layer, scan, masks));
    return { masks, sides, values, labels: atlas && (await (atlas.decoded ??= decodeLabels(atlas, scan))) };
  }

  outlinesOf(labels) {
    const channels = (hex) => [1, 3, 5].map((at) => parseInt(hex.slice(at, at + 2), 16));
    const region = this.control("region").value;
    const members = region && this.members(region);
    return [labels, this.atlas.colours.map((hex, place) => (!members || members.includes(place + 1)) && channels(hex))];
  }

  // A scan that is not picked is not decoded.
  async draw() {
    if (!isShown(this.root)) return;
    const turn = (this.turn = (this.turn ?? 0) + 1);
    this.root.ariaBusy = true;
    const { masks, sides, values, labels } = await this.decoded();
    if (turn !== this.turn) return;
    const { planes, atlas, typedWindow, shownUnit: [unit, scale] } = this;
    if (typedWindow[0] < typedWindow[1]) this.window = typedWindow;
    const [low, high] = this.window.map((limit) => limit / scale);
    const outlines = [];
    if (this.control("mask").checked) outlines.push([masks, MASK_COLOURS]);
    if (atlas && this.control("labels").checked) outlines.push(this.outlinesOf(labels));
    for (const panel of planes.panels) planes.paint(panel, (at) => (255 * (values[at] - low)) / (high - low), outlines);
    // A picture is compressed with loss, so its values are not shown.
    const { at, mm } = planes;
    const reading = this.layer.step ? `${Math.round(scale * values[at])} ${unit}` : "no value in this layer";
    const parts = [isNaN(values[at]) ? "no map" : reading, SIDES[sides[at]], labels?.[at] && atlas.titles[labels[at] - 1]];
    this.root.querySelector("output").textContent = parts.filter(Boolean).join(", ");
    if (at !== this.typedAt) mm?.forEach((value, axis) => (this.control("xyz"[axis]).value = Number(value.toFixed(1))));
    this.remember();
    this.root.ariaBusy = false;
  }
}

for (const root of all(".viewer")) new Viewer(root);
