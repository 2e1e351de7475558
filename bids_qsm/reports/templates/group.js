"use strict";
// Tables that sort, and points that lead to their person.

function sortBy(heading, ascending) {
  for (const other of heading.parentNode.children) other.removeAttribute("aria-sort");
  heading.setAttribute("aria-sort", ascending ? "ascending" : "descending");
  const body = heading.closest("table").tBodies[0];
  const collator = new Intl.Collator("en", { numeric: true });
  const keyed = [...body.rows].map((row) => [row.cells[heading.cellIndex].textContent, row]);
  keyed.sort(([a], [b]) => {
    if (a === "n/a" || b === "n/a") return (a === "n/a") - (b === "n/a");
    const order = isNaN(a - b) ? collator.compare(a, b) : a - b;
    return ascending ? order : -order;
  });
  body.replaceChildren();
  for (const [, row] of keyed) body.append(row);
}

// The clicks are kept for this tab, so that Back finds the same order.
function keepSorted(headings) {
  const key = `bids-qsm ${location.pathname} ${headings.length}`;
  let clicks = [];
  try {
    clicks = JSON.parse(sessionStorage.getItem(key)) ?? [];
  } catch {}
  for (const [number, ascending] of clicks) sortBy(headings[number], ascending);
  headings.forEach((heading, number) =>
    heading.addEventListener("click", () => {
      const ascending = heading.getAttribute("aria-sort") !== "ascending";
      sortBy(heading, ascending);
      clicks = [...clicks.filter(([other]) => other !== number), [number, ascending]];
      try {
        sessionStorage.setItem(key, JSON.stringify(clicks));
      } catch {}
    }),
  );
}

// A picture's points are triples of x, y and a place in the list of people.
function leadToPeople(picture, { people, root }) {
  const REACH_PIXELS = 7;
  const points = new Uint16Array(bytesOf(picture.dataset.points).buffer);
  const personAt = (event) => {
    const scale = picture.naturalWidth / picture.clientWidth;
    let [least, person] = [REACH_PIXELS * scale, ""];
    for (let i = 0; i < points.length; i += 3) {
      const away = Math.hypot(points[i] - event.offsetX * scale, points[i + 1] - event.offsetY * scale);
      if (away < least) [least, person] = [away, people[points[i + 2]]];
    }
    return person;
  };
  picture.addEventListener("pointermove", (event) => {
    picture.title = personAt(event);
    picture.style.cursor = picture.title ? "pointer" : "";
  });
  picture.addEventListener("click", (event) => {
    const person = personAt(event);
    if (person) location.href = `${root}${encodeURIComponent(person)}.html`;
  });
}

keepSorted([...document.querySelectorAll("table.sortable th")]);
const pages = JSON.parse(document.getElementById("pages").text);
for (const picture of document.querySelectorAll("img[data-points]")) leadToPeople(picture, pages);
