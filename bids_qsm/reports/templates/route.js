"use strict";
// The links to the scans before and after, in the order of the group page that the reader came from.

function showRoute() {
  const { study } = review;
  if (!study) return;
  const pages = Object.keys(study.groups);
  const from = pages.find((page) => page === views.picked.get("from")) ?? pages.at(-1);
  const [scan, person] = [views.current("scan"), document.title.split(" ")[0]];
  const isRanked = study.groups[from]?.includes(scan);
  const order = isRanked ? study.groups[from] : study.people;
  const place = order.indexOf(isRanked ? scan : person);
  const link = (name, rel, textContent) => {
    if (place < 0 || !name) return element("span");
    const picked = new URLSearchParams({ scan: name, ...(from && { from }) });
    return element("a", { href: `${encodeURIComponent(name.split(/[_ ]/)[0])}.html#${picked}`, rel, textContent, title: name });
  };
  const position = `${place + 1} of ${order.length}${isRanked ? ", by QC priority" : ""}`;
  document.querySelector(".route").replaceChildren(
    from ? element("a", { href: `${encodeURI(from)}#${new URLSearchParams({ resume: scan })}`, textContent: "Back to the group", title: from }) : "",
    link(order[place - 1], "prev", "← Previous"),
    element("span", { textContent: place < 0 ? "" : position }),
    link(order[place + 1], "next", "Next →"),
  );
}

for (const kind of ["study", "picked"]) addEventListener(kind, showRoute);
