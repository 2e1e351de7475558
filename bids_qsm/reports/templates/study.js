"use strict";
// Within a page's hidden frame, this keeps the study's verdicts and tells the page of them.

const study = JSON.parse(document.getElementById("study").text);
const KEY = `bids-qsm verdicts ${location.pathname}`;
// A local file has no origin to name.
const ORIGIN = location.protocol === "file:" ? "*" : location.origin;
let stored = {};

function answer(changes) {
  let isKept = true;
  try {
    stored = { ...JSON.parse(localStorage.getItem(KEY)), ...changes };
    localStorage.setItem(KEY, JSON.stringify(stored));
  } catch {
    [stored, isKept] = [{ ...stored, ...changes }, false];
  }
  parent.postMessage({ study, stored, isKept }, ORIGIN);
}

if (parent !== window) {
  addEventListener("message", ({ source, origin, data }) => source === parent && [origin, "*"].includes(ORIGIN) && answer(data));
  addEventListener("storage", ({ key }) => key === KEY && answer({}));
  answer({});
}
