// Asks for the status and the outdated pages each second, and shows them.

import * as api from "./api.js";
import { explainButton } from "./boxes.js";
import { showOutdated } from "./outdated.js";
import * as plots from "./plots.js";
import { badge, cause, element, find, mebibytes, number } from "./text.js";

const INTERVAL_MS = 1000;
const route = find(HTMLSelectElement, "#route");
const hottest = find(HTMLElement, "#hottest");
const warnings = find(HTMLElement, "#warnings");
const trouble = find(HTMLElement, "#trouble");

/** @param {api.Counts[]} routes */
function showRoutes(routes) {
  const names = ["", ...routes.map(({ name }) => name)];
  if (names.join() === [...route.options].map(({ value }) => value).join()) return;
  const chosen = route.value;
  route.replaceChildren(
    ...names.map((name) => new Option(name || "all", name, false, name === chosen)),
  );
}

/** @param {api.Hot[]} objects */
function showHottest(objects) {
  // Rows hold still for someone who is about to pick one.
  if (hottest.matches(":has(button:hover, button:focus)")) return;
  const rows = objects.map((object) =>
    element(
      "tr",
      "",
      element("td", "", explainButton(object.url)),
      element("td", "number", number(object.read_rate)),
      element("td", "number", number(60 * object.change_rate)),
      element("td", "", badge(object.mode)),
      element("td", "reason", object.reason),
    ),
  );
  const none = element("tr", "", element("td", "", "Nothing is stored yet."));
  hottest.replaceChildren(...(rows.length > 0 ? rows : [none]));
}

/** @param {api.Cluster | null} cluster */
function showPeers(cluster) {
  const rows = (cluster?.peers ?? []).map((peer) =>
    element(
      "tr",
      "",
      element("td", "", peer.name),
      element("td", "", peer.zone),
      element("td", "", badge(peer.up ? "up" : "down")),
      element(
        "td",
        "number",
        peer.round_trip === null ? "–" : `${number(1000 * peer.round_trip)} ms`,
      ),
    ),
  );
  find(HTMLElement, "#peers").replaceChildren(...rows);
  find(HTMLElement, "#cluster + table").hidden = rows.length === 0;
  const lease = cluster?.trouble
    ? element("span", "error", `It has no lease: ${cluster.trouble}.`)
    : "It holds its lease.";
  find(HTMLElement, "#cluster").replaceChildren(
    ...(cluster ? [`This node is ${cluster.node}. `, lease] : ["This node is not in a cluster."]),
  );
}

/** @param {api.Status} status */
function show(status) {
  find(HTMLElement, "#summary").textContent = [
    status.version,
    `${number(status.objects)} ${status.objects === 1 ? "object" : "objects"}`,
    `${mebibytes(status.memory)} of ${mebibytes(status.memory_limit)}`,
  ].join(" · ");
  warnings.replaceChildren(...status.warnings.map((text) => element("li", "", text)));
  warnings.hidden = status.warnings.length === 0;
  showRoutes(status.routes);
  plots.record(status);
  plots.draw(route.value);
  showHottest(status.hottest);
  showPeers(status.cluster);
}

async function refresh() {
  const problem = await api
    .status()
    .then(show)
    .then(api.stale)
    .then(showOutdated)
    .then(() => "", cause);
  // An alert is read aloud each time that it is written.
  if (trouble.textContent !== problem) trouble.textContent = problem;
  trouble.hidden = !problem;
  document.body.classList.toggle("outdated", Boolean(problem));
  setTimeout(refresh, INTERVAL_MS);
}

route.addEventListener("change", () => plots.draw(route.value));
refresh();
