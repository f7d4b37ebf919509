// Elements and numbers. URLs come from visitors, so a string only ever becomes a text node.

/** @type {<T extends Element>(kind: new () => T, selector: string) => T} */
export const find = (kind, selector) => {
  const found = document.querySelector(selector);
  if (!(found instanceof kind)) throw new Error(`the page has no ${selector}`);
  return found;
};

/** @type {(tag: string, className: string, ...children: (Node | string)[]) => HTMLElement} */
export const element = (tag, className, ...children) => {
  const made = document.createElement(tag);
  made.className = className;
  made.append(...children);
  return made;
};

/**
 * A narrow screen has no room for a table's head, and shows `label` in the cell.
 * @type {(label: string, className: string, ...children: (Node | string)[]) => HTMLElement}
 */
export const cell = (label, className, ...children) => {
  const made = element("td", className, ...children);
  made.dataset.label = label;
  return made;
};

/** @type {(summary: Node | string, body: Node | string, isOpen?: boolean) => HTMLElement} */
export const disclosure = (summary, body, isOpen = false) => {
  const made = element("details", "", element("summary", "", summary), body);
  made.toggleAttribute("open", isOpen);
  return made;
};

/**
 * Rows hold still for someone who is about to pick one, or is copying from one.
 * @param {HTMLElement} rows
 */
export function isInUse(rows) {
  const selection = getSelection();
  const isSelected = selection?.type === "Range" && rows.contains(selection.anchorNode);
  // On a touch screen, whatever was last tapped stays hovered.
  const isPointedAt =
    matchMedia("(hover: hover)").matches && rows.matches(":has(button:hover, summary:hover)");
  return isSelected || isPointedAt || rows.matches(":has(:focus-visible)");
}

/**
 * Writing the same lines again would have an alert read aloud again, and drop a selection.
 * @type {(list: HTMLElement, lines: string[]) => void}
 */
export const showList = (list, lines) => {
  list.hidden = lines.length === 0;
  if (list.textContent === lines.join("")) return;
  list.replaceChildren(...lines.map((line) => element("li", "", line)));
};

/** @param {string} word */
export const badge = (word) => element("span", `badge ${word}`, word);

const digits = new Intl.NumberFormat("en", { maximumSignificantDigits: 3, notation: "compact" });

/** @param {number | null} value JSON has null for an infinite number. */
export const number = (value) => (value === null ? "∞" : digits.format(value));

/**
 * Only the whole is shown as 100%.
 * @param {number} share
 */
export const percent = (share) => `${number(100 * (share < 1 ? Math.min(share, 0.999) : share))}%`;

/** @param {number} seconds */
export function ago(seconds) {
  if (seconds < 120) return `${Math.floor(seconds)} s ago`;
  if (seconds < 2 * 3600) return `${Math.floor(seconds / 60)} min ago`;
  if (seconds < 2 * 86_400) return `${Math.floor(seconds / 3600)} h ago`;
  return `${Math.floor(seconds / 86_400)} days ago`;
}

/** @param {number} bytes */
export const mebibytes = (bytes) => `${(bytes / 2 ** 20).toFixed(bytes < 2 ** 24 ? 1 : 0)} MiB`;

/** @param {unknown} error */
export const cause = (error) => (error instanceof Error ? error.message : String(error));
