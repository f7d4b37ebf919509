// The origins' health and failures. Trouble is also announced at the top of the page.

import { lastMinute, sinceStart } from "./plots.js";
import { ago, badge, cell, element, find, isInUse, number, showList } from "./text.js";

/** @import { Status } from "./api.js" */

/** A failure is announced for this many seconds. */
const RECENT = 60;
/** The share of fetches that must get a 5xx for that to be announced. Any site has a few. */
const MANY_ERRORS = 0.05;

const part = (/** @type {string} */ selector) => find(HTMLElement, `#origins ${selector}`);

/** @param {Status} status */
export function showOrigins({ origins, routes }) {
  const [last] = routes
    .flatMap(({ name, last_failure }) => (last_failure ? [{ name, ...last_failure }] : []))
    .sort((left, right) => left.seconds_ago - right.seconds_ago);
  const [total, recent] = [sinceStart(""), lastMinute("").rise];

  const alerts = origins
    .filter(({ up }) => !up)
    .map(({ address }) => `The origin at ${address} is down.`);
  if (last && last.seconds_ago < RECENT)
    alerts.push(`A fetch from the origin failed in the last minute: ${last.cause}`);
  if (recent("origin_server_errors") > MANY_ERRORS * recent("origin_fetches"))
    alerts.push("The origin has been answering with 5xx errors in the last minute.");
  showList(find(HTMLElement, "#origin-trouble"), alerts);

  if (isInUse(find(HTMLElement, "#origins"))) return;
  const rows = origins.map(({ address, up, routes }) =>
    element(
      "tr",
      "",
      element("td", "wide", address),
      cell("State", "", badge(up ? "up" : "down")),
      cell("Routes", "rest", routes.join(", ")),
    ),
  );
  part("tbody").replaceChildren(...rows);
  part(".counts").textContent =
    `Fetches since this node started: ${number(total("origin_fetches"))}. ` +
    `With no answer: ${number(total("origin_failures"))}. ` +
    `With a 5xx: ${number(total("origin_server_errors"))}.`;
  part(".last").textContent = last
    ? `Last failure, ${ago(last.seconds_ago)} on route ${last.name}: ${last.cause}`
    : "";
}
