"use strict";
// Accepting and rejecting scans, rims and foci, until that is saved as the table that --exclude
// reads. The study's reports.html keeps the verdicts; a page that lacks it keeps its own.

// A verdict is named by its result, that map's id, and any finding.
const verdictName = (result, map, finding = "") => [result, map, finding].join("\t");

class Review {
  static PATIENCE_MS = 2500;

  constructor(root) {
    this.root = root;
    this.places = all(".verdict");
    this.ownMaps = Object.fromEntries(this.places.map(({ dataset }) => [dataset.result, dataset.map]));
    // What --exclude gave for this very page, if it is a group's.
    this.applied = JSON.parse(document.getElementById("group")?.text ?? "{}").applied;
    this.key = `bids-qsm verdicts ${location.pathname}`;
    this.keepAlone({});
    for (const place of this.places) {
      for (const [value, textContent] of [["accept", place.dataset.finding ? "Confirm" : "Accept"], ["reject", "Reject"]]) {
        place.append(element("button", { value, textContent }));
      }
      place.addEventListener("click", ({ target: { value } }) => value && this.decide(this.nameOf(place), value));
    }
    root.querySelector("button").addEventListener("click", () => this.save());
    this.frame = element("iframe", { src: `${root.dataset.root}reports.html`, hidden: true });
    addEventListener("message", ({ source, data }) => source === this.frame.contentWindow && this.hear(data));
    addEventListener("pageshow", () => this.store({}));
    document.body.append(this.frame);
    setTimeout(() => {
      this.hasWaited = true;
      this.show();
    }, Review.PATIENCE_MS);
  }

  nameOf({ dataset }) {
    return verdictName(dataset.result, dataset.map, dataset.finding);
  }

  hear({ study, stored, isKept }) {
    const alone = this.study ? {} : this.stored;
    Object.assign(this, { study, stored, isKept });
    if (Object.keys(alone).length) {
      this.store(alone);
      if (isKept) localStorage.removeItem(this.key);
    }
    this.show();
    dispatchEvent(new Event("study"));
  }

  keepAlone(changes) {
    try {
      this.stored = { ...JSON.parse(localStorage.getItem(this.key)), ...changes };
      localStorage.setItem(this.key, JSON.stringify(this.stored));
      this.isKept = true;
    } catch {
      [this.stored, this.isKept] = [{ ...this.stored, ...changes }, false];
    }
  }

  store(changes) {
    if (this.study) {
      Object.assign(this.stored, changes);
      this.frame.contentWindow.postMessage(changes, "*");
    } else this.keepAlone(changes);
    this.show();
  }

  get maps() {
    return { ...this.ownMaps, ...this.study?.maps };
  }

  named(byResult, maps) {
    const pairs = Object.entries(byResult ?? {}).flatMap(([result, own]) => Object.entries(own).map(([finding, word]) => [verdictName(result, maps[result], finding), word]));
    return Object.fromEntries(pairs);
  }

  get given() {
    return { ...this.named(this.study?.given, this.maps), ...this.named(this.applied, this.ownMaps) };
  }

  // Of the current maps alone. A reader's word holds until --exclude says something new.
  get verdicts() {
    const { given, maps } = this;
    const verdicts = { ...given };
    for (const [name, [word, givenThen]] of Object.entries(this.stored)) {
      if (!given[name] || given[name] === givenThen) verdicts[name] = word;
    }
    const isCurrent = ([result, map]) => maps[result] === map;
    return Object.fromEntries(Object.entries(verdicts).filter(([name, word]) => word && isCurrent(name.split("\t"))));
  }

  // A second click takes a verdict back.
  decide(name, word) {
    this.store({ [name]: [this.verdicts[name] === word ? "" : word, this.given[name] ?? ""] });
  }

  cautions(verdicts, maps) {
    const applied = this.named(this.applied, this.ownMaps);
    // To accept a scan changes no result.
    const effect = (name, word) => (name.endsWith("\t") && word === "accept" ? undefined : word);
    const differs = (name) => name.split("\t")[0] in this.ownMaps && effect(name, verdicts[name]) !== effect(name, applied[name]);
    const pending = this.applied ? Object.keys({ ...verdicts, ...applied }).filter(differs).length : 0;
    return [
      pending && `${pending} not yet in these results: save, and rerun with --exclude.`,
      Object.keys(this.ownMaps).some((result) => maps[result] !== this.ownMaps[result]) && "Some maps are newer than this page: run the group level again.",
      !this.isKept && "This browser forgets them when you leave.",
      this.hasWaited && !this.study && "reports.html is not beside this page, so it knows no other page's verdicts.",
    ].filter(Boolean);
  }

  show() {
    const { verdicts, maps } = this;
    for (const place of this.places) {
      for (const button of place.children) {
        button.ariaPressed = verdicts[this.nameOf(place)] === button.value;
        button.disabled = maps[place.dataset.result] !== place.dataset.map;
      }
    }
    const count = (word) => Object.values(verdicts).filter((own) => own === word).length;
    const cautions = this.cautions(verdicts, maps).map((textContent) => element("em", { textContent }));
    this.root.querySelector("span").replaceChildren(`${count("accept")} accepted and ${count("reject")} rejected. `, ...cautions);
  }

  save() {
    const rows = Object.entries(this.verdicts).map(([name, word]) => {
      const [result, map, finding] = name.split("\t");
      return [...result.split(" "), word, finding || "n/a", map].join("\t");
    });
    const table = new Blob([["scan\tmethod\tverdict\tfinding\tmap_id", ...rows.sort(), ""].join("\n")], { type: "text/tab-separated-values" });
    // A part of the verdicts must not pass for all of them.
    const own = this.study ? "" : `_only_${decodeURIComponent(location.pathname).match(/([^/]*?)(\.html)?$/)[1]}`;
    element("a", { href: URL.createObjectURL(table), download: `verdicts${own}.tsv` }).click();
  }
}

const review = new Review(document.querySelector(".review"));
