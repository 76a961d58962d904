// Builds HTML and SVG. Users' text is always escaped, so it can never become markup.

/** Replaces the characters that XML does not allow even when escaped, such as control characters. */
export const printable = (text: string): string => text.replace(/[\p{Cc}\p{Cs}\uFFFE\uFFFF]/gu, "\uFFFD");

export const escapeMarkup = (text: string): string =>
  printable(text).replace(/[&<>"']/g, (character) => `&#${character.charCodeAt(0)};`);

/** Shortens text to about `most` characters. It drops the middle, since the end of a path says the most. */
export function shorten(text: string, most: number): string {
  if (text.length <= most) return text;
  return `${text.slice(0, most / 3)}…${text.slice(-Math.floor((2 * most) / 3))}`;
}

/** Makes an element. Its attributes are escaped, but `content` must be markup already. */
export function element(
  name: string,
  attributes: Readonly<Record<string, string | number>>,
  ...content: readonly string[]
): string {
  const listed = Object.entries(attributes).map(
    ([key, value]) =>
      ` ${key}="${typeof value === "number" ? Number(value.toFixed(2)) : escapeMarkup(value)}"`,
  );
  return `<${name}${listed.join("")}>${content.join("")}</${name}>`;
}

export const svgText = (x: number, y: number, anchor: "start" | "middle" | "end", text: string): string =>
  element("text", { x, y, "text-anchor": anchor, fill: "currentColor" }, escapeMarkup(text));

export function svgRoot(width: number, height: number, ...content: readonly string[]): string {
  const size = { width: Math.ceil(width), height: Math.ceil(height) };
  return element(
    "svg",
    {
      xmlns: "http://www.w3.org/2000/svg",
      ...size,
      viewBox: `0 0 ${size.width} ${size.height}`,
      "font-family": "sans-serif",
      "font-size": 12,
    },
    ...content,
  );
}

/** A card shows at most this many rows, and this many characters in a cell. */
const mostRows = 30;
const longestCell = 300;

/** A titled table, beside a picture if there is one. It takes its colours from the page, light or dark. */
export function card(
  title: string,
  rows: readonly (readonly [name: string, value: string])[],
  picture = "",
): string {
  const shown =
    rows.length > mostRows
      ? [...rows.slice(0, mostRows), ["…", `${rows.length - mostRows} more`] as const]
      : rows;
  const cell = (tag: string, text: string): string =>
    element(
      tag,
      { style: "text-align:left;padding:1px 12px 1px 0;color:inherit" },
      escapeMarkup(shorten(text, longestCell)),
    );
  const table = element(
    "table",
    { style: "border-collapse:collapse;color:inherit;font:inherit" },
    ...shown.map(([name, value]) => element("tr", {}, cell("th", name), cell("td", value))),
  );
  return element(
    "div",
    {
      style:
        "display:inline-flex;gap:16px;align-items:center;padding:8px 12px;border:1px solid #8888;border-radius:6px;font:13px sans-serif",
    },
    element(
      "div",
      {},
      element("div", { style: "font-weight:bold;font-size:15px;margin-bottom:4px" }, escapeMarkup(title)),
      table,
    ),
    picture,
  );
}
