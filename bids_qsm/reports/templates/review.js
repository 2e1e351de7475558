"use strict";
// Accepting and rejecting scans, rims and foci. The browser keeps the verdicts by output folder,
// until they are saved as the table that --exclude reads.

class Review {
  constructor(root) {
    this.root = root;
    this.key = `bids-qsm ${new URL(root.dataset.folder || ".", location.href).pathname}`;
    this.places = [...document.querySelectorAll(".verdict")];
    // What --exclude gave holds until the reader says otherwise.
    this.given = Object.fromEntries(this.places.filter((p) => p.dataset.given).map((p) => [this.nameOf(p), p.dataset.given]));
    this.unsaved = {};
    for (const place of this.places) {
      for (const [value, textContent] of [["accept", place.dataset.finding ? "Confirm" : "Accept"], ["reject", "Reject"]]) {
        place.append(Object.assign(document.createElement("button"), { value, textContent }));
      }
      place.addEventListener("click", ({ target: { value } }) => value && this.decide(this.nameOf(place), value));
    }
    root.querySelector("button").addEventListener("click", () => this.save());
    for (const kind of ["pageshow", "storage"]) addEventListener(kind, () => this.show());
    this.store({});
  }

  nameOf({ dataset }) {
    return [dataset.scan, dataset.method, dataset.finding].filter(Boolean).join("\t");
  }

  get verdicts() {
    try {
      return { ...this.given, ...JSON.parse(localStorage.getItem(this.key)), ...this.unsaved };
    } catch {
      return { ...this.given, ...this.unsaved };
    }
  }

  store(changes) {
    const verdicts = { ...this.verdicts, ...changes };
    try {
      localStorage.setItem(this.key, JSON.stringify(verdicts));
    } catch {
      this.unsaved = verdicts;
      this.isForgetful = true;
    }
    this.show();
  }

  // A second click takes a verdict back.
  decide(name, verdict) {
    this.store({ [name]: this.verdicts[name] === verdict ? "" : verdict });
  }

  show() {
    const { verdicts } = this;
    for (const place of this.places) {
      for (const button of place.querySelectorAll("button")) {
        button.setAttribute("aria-pressed", verdicts[this.nameOf(place)] === button.value);
      }
    }
    const count = (verdict) => Object.values(verdicts).filter((own) => own === verdict).length;
    const caution = this.isForgetful ? " This browser forgets them when you leave the page." : "";
    this.root.querySelector("span").textContent = `${count("accept")} accepted and ${count("reject")} rejected so far.${caution}`;
  }

  save() {
    const cells = Object.entries(this.verdicts).filter(([, verdict]) => verdict).map(([name, verdict]) => name.split("\t").toSpliced(2, 0, verdict));
    const columns = ["scan", "method", "verdict", "finding"].slice(0, cells.some((row) => row[3]) ? 4 : 3);
    const rows = cells.map((row) => columns.map((_, at) => row[at] ?? "n/a").join("\t"));
    const table = new Blob([[columns.join("\t"), ...rows.sort(), ""].join("\n")], { type: "text/tab-separated-values" });
    Object.assign(document.createElement("a"), { href: URL.createObjectURL(table), download: "verdicts.tsv" }).click();
  }
}

new Review(document.querySelector(".review"));
