"use strict";
// Points that lead to their scan, and the way back to where the reader was.

const group = JSON.parse(document.getElementById("group").text);

// A picture's points are triples of x, y and a place among the targets.
function leadToScans(picture) {
  const REACH_PIXELS = 7;
  const points = new Uint16Array(bytesOf(picture.dataset.points).buffer);
  const scanAt = (event) => {
    const scale = picture.getAttribute("width") / picture.clientWidth;
    let [least, scan] = [REACH_PIXELS * scale, ""];
    for (let i = 0; i < points.length; i += 3) {
      const away = Math.hypot(points[i] - event.offsetX * scale, points[i + 1] - event.offsetY * scale);
      if (away < least) [least, scan] = [away, group.targets[points[i + 2]]];
    }
    return scan;
  };
  picture.addEventListener("pointermove", (event) => {
    picture.title = scanAt(event);
    picture.style.cursor = picture.title ? "pointer" : "";
  });
  picture.addEventListener("click", (event) => {
    const scan = scanAt(event);
    const method = picture.closest("[data-key=method] > .view").dataset.name;
    const picked = new URLSearchParams({ scan: `${scan} ${method}`, from: group.page });
    if (scan) location.href = `${review.root.dataset.root}${encodeURIComponent(scan.split("_")[0])}.html#${picked}`;
  });
}

// In a new tab there is no place to return to, so the scan's own thumbnail is shown.
function resume(result) {
  const place = memory.get("place");
  if (!place) {
    views.setAddress(new URLSearchParams({ method: result.split(" ")[1] }));
    return all(".thumbnails .verdict").find(({ dataset }) => dataset.result === result)?.scrollIntoView({ block: "center" });
  }
  views.setAddress(new URLSearchParams(place.picked));
  all("details").forEach((one, number) => (one.open = place.opened.includes(number)));
  all(".scroll").forEach((box, number) => box.scrollTo(...(place.boxes[number] ?? [0, 0])));
  scrollTo(0, place.top);
}

for (const picture of all("img[data-points]")) leadToScans(picture);
addEventListener("pagehide", () =>
  memory.set("place", {
    picked: `${views.picked}`,
    top: scrollY,
    opened: all("details").flatMap((one, number) => (one.open ? [number] : [])),
    boxes: all(".scroll").map((box) => [box.scrollLeft, box.scrollTop]),
  }),
);
addEventListener("load", () => {
  const isBack = performance.getEntriesByType("navigation")[0]?.type === "back_forward" && memory.get("place");
  if (views.picked.has("resume") || isBack) resume(views.picked.get("resume"));
});
