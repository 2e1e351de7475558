"use strict";
// Tables that sort, and a filter for every long list.

const LONG_ROWS = 12;

function sortBy(heading, ascending) {
  for (const other of heading.parentNode.children) other.ariaSort = null;
  heading.ariaSort = ascending ? "ascending" : "descending";
  const body = heading.closest("table").tBodies[0];
  const collator = new Intl.Collator("en", { numeric: true });
  const isEmpty = (text) => ["n/a", "–", ""].includes(text);
  // An interval goes by its lower end.
  const numberIn = (text) => Number(text.split(" to ")[0]);
  const keyed = [...body.rows].map((row) => [row.cells[heading.cellIndex].textContent.trim(), row]);
  keyed.sort(([a], [b]) => {
    if (isEmpty(a) || isEmpty(b)) return isEmpty(a) - isEmpty(b);
    const difference = numberIn(a) - numberIn(b);
    return (ascending ? 1 : -1) * (isNaN(difference) ? collator.compare(a, b) : difference);
  });
  body.replaceChildren();
  for (const [, row] of keyed) body.append(row);
}

function addFilter(root, items, state, remember) {
  const input = element("input", { type: "search", placeholder: "Filter", ariaLabel: "Filter", autocomplete: "off", value: state.filter ?? "" });
  const count = element("span");
  const plain = (text) => text.toLowerCase().replaceAll("_", " ");
  const texts = items.map((item) => plain([item.dataset.region ?? "", ...all("th, td, figcaption > span:first-child", item).map((one) => one.textContent)].join(" ")));
  const apply = () => {
    const words = plain(input.value).split(" ");
    items.forEach((item, place) => (item.hidden = !words.every((word) => texts[place].includes(word))));
    const shown = items.filter((item) => !item.hidden).length;
    count.textContent = shown < items.length ? `${shown} of ${items.length} match “${input.value}”` : "";
  };
  input.addEventListener("input", () => {
    apply();
    remember({ filter: input.value });
  });
  root.prepend(element("p", { className: "filter" }));
  root.firstChild.append(input, count);
  apply();
}

all(".table").forEach((root, number) => {
  const [headings, items] = [all("thead th:has(button)", root), all("tbody tr, figure", root)];
  const name = `table ${number} ${headings.length} ${items.length}`;
  const state = memory.get(name) ?? { sorts: [] };
  const remember = (changes) => memory.set(name, Object.assign(state, changes));
  for (const [place, ascending] of state.sorts) sortBy(headings[place], ascending);
  headings.forEach((heading, place) =>
    heading.addEventListener("click", () => {
      const ascending = heading.ariaSort !== "ascending";
      sortBy(heading, ascending);
      remember({ sorts: [...state.sorts.filter(([other]) => other !== place), [place, ascending]] });
    }),
  );
  if (items.length > LONG_ROWS && !root.querySelector(".facts")) addFilter(root, items, state, remember);
});
