// What became of all requests, and which URLs the cache could not help with.

import { explainButton } from "./boxes.js";
import { lastMinute, requests, sinceStart } from "./plots.js";
import { cell, element, find, isInUse, number, percent } from "./text.js";

/** @import { Passed } from "./api.js" */

const RESULTS = /** @type {const} */ (["hits", "old_hits", "misses", "passes"]);

/** @type {(part: number, whole: number) => string} */
const share = (part, whole) => (whole > 0 ? percent(part / whole) : "–");

/** @param {string} route A route's name, or nothing for all of them. */
export function showShares(route) {
  const [total, { rise: recent, seconds }] = [sinceStart(route), lastMinute(route)];
  const part = (/** @type {string} */ selector) => find(HTMLElement, `#requests ${selector}`);
  part("h2 small").textContent = `${number(requests(total))} since this node started`;
  for (const result of RESULTS) {
    part(`.bar .${result}`).style.width = `${(100 * total(result)) / (requests(total) || 1)}%`;
    part(`li.${result} strong`).textContent = share(total(result), requests(total));
    part(`li.${result} small`).textContent =
      `last ${Math.round(seconds)} s: ${share(recent(result), requests(recent))}`;
  }
}

/** @param {Passed[]} passed */
export function showPassed(passed) {
  const part = (/** @type {string} */ selector) => find(HTMLElement, `#passed ${selector}`);
  part(".none").hidden = passed.length > 0;
  part("table").hidden = passed.length === 0;
  if (isInUse(part("tbody"))) return;
  const rows = passed.map(({ url, count, reason, detail }) =>
    element(
      "tr",
      "",
      element("td", "wide", explainButton(url)),
      cell("Passes", "number", number(count)),
      cell("Because", "reason rest", `${reason} `, element("code", "", `(${detail})`)),
    ),
  );
  part("tbody").replaceChildren(...rows);
}
