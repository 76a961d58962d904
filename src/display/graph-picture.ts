// Draws a graph with Graphviz, after folding it to a size that can be read.
import { at, getOrInsert, lookUp, sum, topologicalOrder } from "../core/lists.js";
import { escapeMarkup, shorten } from "./markup.js";
import { jupyterDisplay, notebookOutlet } from "./notebook.js";
import { Picture, savePicture } from "./picture.js";

export interface DrawnNode {
  readonly title: string;
  readonly details: readonly string[];
  readonly role: "source" | "work" | "function";
}

interface Folded {
  readonly node: DrawnNode;
  count: number;
  readonly inputs: Set<Folded>;
}

const mostBoxes = 60;
// Light boxes and grey arrows show on any background.
const fills = { source: "#cfe3f7", work: "#f1f1f1", function: "#fde7c4" } as const;

/** Items with equal keys become one box. Inputs come first. */
function foldBy<Item>(
  order: readonly Item[],
  nodes: readonly DrawnNode[],
  inputsOf: (item: Item) => readonly Item[],
  keyOf: (node: DrawnNode, place: number) => unknown,
): Folded[] {
  const [byKey, byItem] = [new Map<unknown, Folded>(), new Map<Item, Folded>()];
  for (const [place, item] of order.entries()) {
    const node = at(nodes, place);
    const box = getOrInsert(byKey, keyOf(node, place), () => ({ node, count: 0, inputs: new Set<Folded>() }));
    box.count++;
    byItem.set(item, box);
    for (const input of inputsOf(item)) box.inputs.add(lookUp(byItem, input));
  }
  return [...byKey.values()];
}

function fold<Item>(
  roots: readonly Item[],
  inputsOf: (item: Item) => readonly Item[],
  describe: (item: Item) => DrawnNode,
): Folded[] {
  const order = topologicalOrder(roots, inputsOf);
  const nodes = order.map(describe);
  if (order.length <= mostBoxes) return foldBy(order, nodes, inputsOf, (_, place) => place);
  const alike = foldBy(order, nodes, inputsOf, ({ title, details }) => [title, ...details].join("\n"));
  if (alike.length <= mostBoxes) return alike;
  const named = foldBy(
    order,
    nodes.map((node) => ({ ...node, details: [] })),
    inputsOf,
    ({ title }) => title,
  );
  if (named.length <= mostBoxes) return named;
  const [early, late] = [named.slice(0, 1 - mostBoxes), new Set(named.slice(1 - mostBoxes))];
  const rest: Folded = {
    node: { title: "earlier steps", details: [], role: "work" },
    count: sum(early.map(({ count }) => count)),
    inputs: new Set(),
  };
  for (const { inputs } of late)
    for (const input of [...inputs]) if (!late.has(input) && inputs.delete(input)) inputs.add(rest);
  return [rest, ...late];
}

/** The SVG of all that some roots depend on. In a notebook it is shown, unless it goes to a file. */
export async function drawGraph<Item>(
  file: string | undefined,
  roots: readonly Item[],
  inputsOf: (item: Item) => readonly Item[],
  describe: (item: Item) => DrawnNode,
): Promise<string> {
  const boxes = fold(roots, inputsOf, describe);
  const text = (line: string): string => escapeMarkup(shorten(line, 72)).replaceAll("\\", "\\\\") || " ";
  const viz = await (await import("@viz-js/viz")).instance();
  const document = viz.renderString(
    {
      graphAttributes: { bgcolor: "transparent", ranksep: 0.3, nodesep: 0.25 },
      nodeAttributes: {
        shape: "box",
        style: "filled,rounded",
        color: "#888888",
        fontname: "Helvetica",
        fontsize: 11,
        margin: "0.15,0.07",
      },
      edgeAttributes: { color: "#888888", arrowsize: 0.7 },
      nodes: boxes.map(({ node: { title, details, role }, count }, place) => {
        const heading = `<b>${text(count > 1 ? `${title} × ${count.toLocaleString("en")}` : title)}</b>`;
        return {
          name: String(place),
          attributes: {
            fillcolor: fills[role],
            label: { html: [heading, ...details.slice(0, 8).map(text)].join("<br/>") },
          },
        };
      }),
      edges: boxes.flatMap(({ inputs }, place) =>
        [...inputs].map((input) => ({ tail: String(boxes.indexOf(input)), head: String(place) })),
      ),
    },
    { format: "svg" },
  );
  // The root element alone suits both a file and a page. Graphviz's inline format would leave out its namespace.
  const svg = document.slice(document.indexOf("<svg"));
  if (file === undefined) notebookOutlet()?.(new Picture(svg)[jupyterDisplay]());
  else await savePicture("visualize", file, svg);
  return svg;
}
