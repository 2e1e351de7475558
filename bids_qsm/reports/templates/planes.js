"use strict";
// The viewer's three planes through a cross, and how the reader moves it. Axes are x, y, z in RAS order.

const PLANES = [
  { cut: 2, across: 0, up: 1, marks: "LR" },
  { cut: 1, across: 0, up: 2, marks: "LR" },
  { cut: 0, across: 1, up: 2, marks: "PA" },
];
const CANVAS_PIXELS = 520;
// A mouse's notch is more than this, and a trackpad sends many small steps.
const WHEEL_PIXELS_A_SLICE = 40;
const ZOOM_A_KEY = 1.25;
const MOVES = {
  ArrowLeft: ["across", -1], ArrowRight: ["across", 1], ArrowDown: ["up", -1], ArrowUp: ["up", 1],
  PageDown: ["cut", -1], PageUp: ["cut", 1],
};
const clamp = (value, low, high) => Math.max(low, Math.min(high, value));

class Planes {
  // `draw` is called whenever the reader has moved or zoomed.
  constructor(root, scan, draw) {
    const { shape, voxel } = scan;
    Object.assign(this, { scan, draw, zoom: root.querySelector("[name=zoom]") });
    this.steps = [1, shape[0], shape[0] * shape[1]];
    this.point = [0.38, 0.5, 0.5].map((share, axis) => Math.floor(share * shape[axis]));
    // The first voxel in view along each axis, which moves when zoomed.
    this.corner = [0, 0, 0];
    this.extents = shape.map((size, axis) => size * voxel[axis]);
    this.panels = all(".plane", root).map((panel, i) => this.connect(panel, PLANES[i]));
    this.zoom.addEventListener("input", () => this.zoomBy(1));
  }

  // The cross's place in a volume's array.
  get at() {
    return this.point.reduce((sum, index, axis) => sum + index * this.steps[axis], 0);
  }

  // The cross in the scan's world. Releases before 0.3.0 gave none.
  get mm() {
    return this.scan.affine?.map((row) => this.point.reduce((sum, index, axis) => sum + index * row[axis], row[3]));
  }

  // The grid's axes are at right angles.
  set mm(place) {
    const { affine, voxel } = this.scan;
    for (const axis of [0, 1, 2]) {
      const along = affine.reduce((sum, row, i) => sum + row[axis] * (place[i] - row[3]), 0);
      this.moveTo(axis, along / voxel[axis] ** 2 + 0.5);
    }
  }

  // How many voxels are in view along an axis.
  span(axis) {
    return this.scan.shape[axis] / this.zoom.valueAsNumber;
  }

  centreOnCross(axis) {
    const span = this.span(axis);
    this.corner[axis] = clamp(this.point[axis] + 0.5 - span / 2, 0, this.scan.shape[axis] - span);
  }

  zoomBy(factor) {
    this.zoom.value *= factor;
    for (const axis of [0, 1, 2]) this.centreOnCross(axis);
  }

  moveTo(axis, index) {
    this.point[axis] = clamp(Math.floor(index), 0, this.scan.shape[axis] - 1);
    const inView = this.point[axis] + 0.5 - this.corner[axis];
    if (inView < 0 || inView > this.span(axis)) this.centreOnCross(axis);
  }

  connect(panel, plane) {
    const [canvas, slider] = [panel.querySelector("canvas"), panel.querySelector("input")];
    const pixelsPerMm = CANVAS_PIXELS / Math.max(...this.extents);
    canvas.width = Math.round(this.extents[plane.across] * pixelsPerMm);
    canvas.height = Math.round(this.extents[plane.up] * pixelsPerMm);
    panel.style.flex = `${canvas.width} 1 0`;
    slider.max = this.scan.shape[plane.cut] - 1;
    const on = (target, kind, act) =>
      target.addEventListener(kind, (event) => act(event) === false || this.draw(), { passive: false });
    on(slider, "input", () => this.moveTo(plane.cut, slider.valueAsNumber));
    let scrolled = 0;
    on(canvas, "wheel", (event) => {
      // Until a plane is clicked, the wheel scrolls the page.
      if (!this.panels.some((one) => one.canvas === document.activeElement)) return false;
      event.preventDefault();
      const pixels = event.deltaY * (event.deltaMode ? WHEEL_PIXELS_A_SLICE : 1);
      // A pinch arrives as the wheel with Ctrl.
      if (event.ctrlKey) return this.zoomBy(Math.exp(-clamp(pixels, -25, 25) / 100));
      scrolled += pixels;
      if (Math.abs(scrolled) < WHEEL_PIXELS_A_SLICE) return false;
      this.moveTo(plane.cut, this.point[plane.cut] - Math.sign(scrolled));
      scrolled = 0;
    });
    on(canvas, "keydown", (event) => {
      const [move, factor] = [MOVES[event.key], { "+": ZOOM_A_KEY, "=": ZOOM_A_KEY, "-": 1 / ZOOM_A_KEY }[event.key]];
      if (!(move || factor) || event.altKey || event.ctrlKey || event.metaKey) return false;
      event.preventDefault();
      if (move) this.moveTo(plane[move[0]], this.point[plane[move[0]]] + move[1]);
      else this.zoomBy(factor);
    });
    for (const kind of ["pointerdown", "pointermove"]) {
      on(canvas, kind, (event) => {
        if (!event.buttons) return false;
        const shares = [event.offsetX / canvas.clientWidth, 1 - event.offsetY / canvas.clientHeight];
        [plane.across, plane.up].forEach((axis, i) => this.moveTo(axis, this.corner[axis] + shares[i] * this.span(axis)));
      });
    }
    return { ...plane, canvas, slider };
  }

  paint({ canvas, slider, cut, across, up, marks }, grey, outlines) {
    const { width, height } = canvas;
    const context = canvas.getContext("2d");
    const image = context.createImageData(width, height);
    const offsets = (pixels, axis) => {
      const [first, size] = [this.corner[axis], this.span(axis) / pixels];
      return Array.from({ length: pixels }, (_, i) => Math.floor(first + (i + 0.5) * size) * this.steps[axis]);
    };
    const [columns, rows] = [offsets(width, across), offsets(height, up).reverse()];
    const start = this.point[cut] * this.steps[cut];
    for (let y = 0, pixel = 0; y < height; y++) {
      for (let x = 0; x < width; x++, pixel += 4) {
        const at = start + rows[y] + columns[x];
        image.data[pixel] = image.data[pixel + 1] = image.data[pixel + 2] = grey(at);
        image.data[pixel + 3] = 255;
        for (const [codes, colours] of outlines) {
          const code = codes[at];
          if (!colours[code - 1]) continue;
          const differs = (dx, dy) => (codes[start + rows[y + dy] + columns[x + dx]] ?? code) !== code;
          if (differs(2, 0) || differs(-2, 0) || differs(0, 2) || differs(0, -2)) {
            image.data.set(colours[code - 1], pixel);
          }
        }
      }
    }
    context.putImageData(image, 0, 0);
    const share = (axis) => (this.point[axis] + 0.5 - this.corner[axis]) / this.span(axis);
    this.mark(context, share(across) * width, (1 - share(up)) * height, marks);
    slider.value = this.point[cut];
  }

  // The cross and the sides' letters, edged in black so that they show on any grey.
  mark(context, x, y, marks) {
    const cross = new Path2D();
    for (const [dx, dy] of [[1, 0], [-1, 0], [0, 1], [0, -1]]) {
      cross.moveTo(x + 8 * dx, y + 8 * dy);
      cross.lineTo(x + 36 * dx, y + 36 * dy);
    }
    for (const [strokeStyle, lineWidth] of [["black", 5], ["gold", 2.5]]) {
      Object.assign(context, { strokeStyle, lineWidth }).stroke(cross);
    }
    Object.assign(context, { font: "bold 18px sans-serif", fillStyle: "gold", strokeStyle: "black" });
    for (const [letter, left] of [[marks[0], 6], [marks[1], context.canvas.width - 20]]) {
      context.strokeText(letter, left, 22);
      context.fillText(letter, left, 22);
    }
  }
}
