// The boxes that explain and purge a URL.

import * as api from "./api.js";
import { badge, cause, element, find, number } from "./text.js";

/**
 * Makes a box work, and returns a way to submit it.
 * @param {string} id
 * @param {(url: string) => Promise<Node | string>} act
 */
function box(id, act) {
  const form = find(HTMLFormElement, id);
  const input = find(HTMLInputElement, `${id} input`);
  const output = find(HTMLOutputElement, `${id} output`);
  let latest = 0;
  form.addEventListener("submit", async (event) => {
    event.preventDefault();
    const turn = ++latest;
    output.replaceChildren("…");
    const answer = await act(input.value.trim()).catch((error) =>
      element("span", "error", cause(error)),
    );
    if (turn === latest) output.replaceChildren(answer);
  });
  return (/** @type {string} */ url) => {
    input.value = url;
    input.focus();
    form.requestSubmit();
  };
}

/** @param {api.Copy} copy */
function describe(copy) {
  return [
    `${copy.state}${copy.pushed ? ", pushed" : ""}`,
    `status ${copy.status}`,
    `${copy.bytes} bytes`,
    `${Math.round(copy.age)} s old of ${Math.round(copy.lifetime)} s`,
    ...copy.variant,
    ...(copy.tags.length > 0 ? [`tags ${copy.tags.join(" ")}`] : []),
  ].join(" · ");
}

const LYING_VALIDATOR =
  "It has changed under one ETag or date, so the origin is asked with no condition.";

const explain = box("#explain", async (url) => {
  const found = await api.explain(url);
  const copies = found.copies.length > 0 ? found.copies.map(describe) : ["none"];
  const rows = [
    ["Object", `${found.url}, on route ${found.route}`],
    ["Mode", badge(found.mode)],
    ["Reason", found.reason],
    ["Rates", `${number(found.read_rate)} reads/s, ${number(60 * found.change_rate)} changes/min`],
    ["Rule", `${found.rule}, with R_ij ${number(found.r_ij)} and threshold ${found.threshold}`],
    ...(found.check ? [["Check", found.check.reason]] : []),
    ...found.ignored.map((noise) => ["Ignored", noise]),
    ...(found.unverifiable ? [["Unverifiable", found.unverifiable]] : []),
    ...(found.validator_lies ? [["Validator", LYING_VALIDATOR]] : []),
    ...copies.map((copy) => ["Copy", copy]),
  ];
  return element(
    "dl",
    "",
    ...rows.flatMap(([name, value]) => [element("dt", "", name), element("dd", "", value)]),
  );
});

/** @param {string} key A host and a target. */
export function explainButton(key) {
  const button = element("button", "", key);
  button.title = key;
  button.addEventListener("click", () => explain(`http://${key}`));
  return button;
}

box("#purge", async (url) => {
  const { warnings = [] } = await api.purge(url);
  return [`Purged ${url}.`, ...warnings.map((warning) => `Warning: ${warning}.`)].join(" ");
});
