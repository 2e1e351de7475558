"use strict";
// Views that the reader picks, the list of contents, and this tab's memory of both.

const element = (tag, properties) => Object.assign(document.createElement(tag), properties);
const all = (selector, root = document) => [...root.querySelectorAll(selector)];
const isShown = (node) => node.getClientRects().length > 0;
const bytesOf = (text) => {
  const raw = atob(text), bytes = new Uint8Array(raw.length);
  for (let i = 0; i < raw.length; i++) bytes[i] = raw.charCodeAt(i);
  return bytes;
};

// What the reader did on this page, for when they come back to it.
const memory = {
  get(name) {
    try {
      return JSON.parse(sessionStorage.getItem(`bids-qsm ${location.pathname} ${name}`));
    } catch {
      return null;
    }
  },
  set(name, value) {
    try {
      sessionStorage.setItem(`bids-qsm ${location.pathname} ${name}`, JSON.stringify(value));
    } catch {}
  },
};

// Sets of views with the same key follow each other. The address holds what was picked.
class Views {
  static MOST_TABS = 16;

  constructor() {
    this.everything = document.querySelector("[name=everything]");
    this.sets = all(".views").map((root) => this.connect(root));
    this.everything.addEventListener("change", () => this.show());
    addEventListener("hashchange", () => {
      this.show();
      scrollTo(0, 0);
    });
    addEventListener("scroll", () => this.markContents(), { passive: true });
    // Paper cannot be clicked open.
    addEventListener("beforeprint", () => (this.closed = all("details:not([open])")).forEach((one) => (one.open = true)));
    addEventListener("afterprint", () => this.closed?.forEach((one) => (one.open = false)));
    document.addEventListener("click", (event) => {
      const { to, atlas } = event.target.closest("[data-to]")?.dataset ?? {};
      if (!to) return;
      event.preventDefault();
      if (atlas) this.pick("atlas", atlas);
      all(`[data-part=${to}]`).find(isShown)?.scrollIntoView();
    });
    this.show();
  }

  get picked() {
    return new URLSearchParams(location.hash.slice(1));
  }

  // The view of this key that is shown.
  current(key) {
    return this.sets.find((set) => set.key === key)?.shown?.dataset.name;
  }

  connect(root) {
    const { key, label } = root.dataset;
    const set = { key, views: all(":scope > .view", root), tabs: [] };
    if (set.views.length < (root.classList.contains("named") ? 1 : 2)) return set;
    const bar = element("div", { className: "tabs", role: "group", ariaLabel: label });
    bar.append(element("span", { textContent: label }));
    if (set.views.length > Views.MOST_TABS) {
      set.menu = element("select", { ariaLabel: label, autocomplete: "off" });
      for (const { dataset } of set.views) set.menu.add(new Option(dataset.title + (dataset.severity ? ` (${dataset.severity})` : ""), dataset.name));
      set.menu.addEventListener("change", () => this.pick(key, set.menu.value, bar));
      bar.append(set.menu);
    } else {
      set.tabs = set.views.map(({ dataset }) => {
        const tab = element("button", { textContent: dataset.title, value: dataset.name, className: dataset.severity ?? "", title: dataset.severity ?? "" });
        tab.addEventListener("click", () => this.pick(key, dataset.name, bar));
        return tab;
      });
      bar.append(...set.tabs);
    }
    root.classList.add("has-tabs");
    root.prepend(bar);
    return set;
  }

  // Views further up may change their height, so the `anchor` is kept where it was.
  pick(key, name, anchor) {
    const [{ picked }, top] = [this, anchor?.getBoundingClientRect().top];
    picked.set(key, name);
    this.setAddress(picked);
    if (anchor) scrollBy(0, anchor.getBoundingClientRect().top - top);
  }

  setAddress(picked) {
    history.replaceState(null, "", `#${picked}`);
    this.show();
  }

  show() {
    const { picked } = this;
    for (const set of this.sets) {
      const named = (fits) => set.views.find(({ dataset }) => fits(dataset.name));
      const wanted = picked.get(set.key);
      // A scan's name without its method will do.
      set.shown = named((name) => name === wanted) ?? named((name) => name.startsWith(`${wanted} `) && set.key === "scan") ?? set.shown ?? set.views[0];
      for (const view of set.views) view.classList.toggle("unpicked", view !== set.shown);
      for (const tab of set.tabs) tab.ariaPressed = tab.value === set.shown.dataset.name;
      if (set.menu) set.menu.value = set.shown.dataset.name;
    }
    document.body.classList.toggle("everything", this.everything.checked);
    this.listContents();
    dispatchEvent(new Event("picked"));
  }

  listContents() {
    this.sections = all("section[data-part]").filter(isShown);
    this.links = this.sections.map((section) => {
      const link = element("a", { href: "#", textContent: section.querySelector("h2").textContent });
      link.addEventListener("click", (event) => {
        event.preventDefault();
        if (section === this.sections[0]) scrollTo(0, 0);
        else section.scrollIntoView();
      });
      return link;
    });
    document.querySelector(".contents").replaceChildren(...this.links);
    this.markContents();
  }

  markContents() {
    const reached = this.sections.findLastIndex((section) => section.getBoundingClientRect().top < innerHeight / 4);
    this.links.forEach((link, place) => (link.ariaCurrent = place === Math.max(reached, 0)));
  }
}

const views = new Views();
