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

/** @param {string} word */
export const badge = (word) => element("span", `badge ${word}`, word);

const digits = new Intl.NumberFormat("en", { maximumSignificantDigits: 3, notation: "compact" });

/** @param {number | null} value JSON has null for an infinite number. */
export const number = (value) => (value === null ? "∞" : digits.format(value));

/** @param {number} share */
export const percent = (share) => `${number(100 * share)}%`;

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
