// Draws a graph with Graphviz. A large graph is first folded, by merging similar nodes, to a size that can be read.
import { at, getOrInsert, lookUp, sum, topologicalOrder } from "../core/lists.js";
import { escapeMarkup, shorten } from "./markup.js";
import { jupyterDisplay, notebookDisplay } from "./notebook.js";
import { Picture, savePicture } from "./picture.js";

/** What the picture shows of one node. */
export interface DrawnNode {
  readonly title: string;
  readonly details: readonly string[];
  readonly role: "source" | "work" | "function";
}

/** One box of the picture, which stands for `count` nodes. */
interface GraphBox {
  readonly node: DrawnNode;
  count: number;
  readonly inputs: Set<GraphBox>;
}

const mostBoxes = 60;
const mostDetails = 8;
const longestLine = 72;
// The boxes are light and the arrows grey, so that they show on any background.
const fills = { source: "#cfe3f7", work: "#f1f1f1", function: "#fde7c4" } as const;

/** Merges the items whose keys are equal into one box each. `order` must have inputs before their consumers. */
function foldBy<Item>(
  order: readonly Item[],
  nodes: readonly DrawnNode[],
  inputsOf: (item: Item) => readonly Item[],
  keyOf: (node: DrawnNode, index: number) => unknown,
): GraphBox[] {
  const byKey = new Map<unknown, GraphBox>();
  const byItem = new Map<Item, GraphBox>();
  for (const [index, item] of order.entries()) {
    const node = at(nodes, index);
    const box = getOrInsert(byKey, keyOf(node, index), () => ({
      node,
      count: 0,
      inputs: new Set<GraphBox>(),
    }));
    box.count++;
    byItem.set(item, box);
    for (const input of inputsOf(item)) box.inputs.add(lookUp(byItem, input));
  }
  return [...byKey.values()];
}

/**
 * Folds a graph as little as will fit `mostBoxes`: not at all, by equal text, by equal title, or by dropping the
 * earliest.
 */
function fold<Item>(
  roots: readonly Item[],
  inputsOf: (item: Item) => readonly Item[],
  describe: (item: Item) => DrawnNode,
): GraphBox[] {
  const order = topologicalOrder(roots, inputsOf);
  const nodes = order.map(describe);
  if (order.length <= mostBoxes) return foldBy(order, nodes, inputsOf, (_, index) => index);
  const alike = foldBy(order, nodes, inputsOf, ({ title, details }) => [title, ...details].join("\n"));
  if (alike.length <= mostBoxes) return alike;
  const named = foldBy(
    order,
    nodes.map((node) => ({ ...node, details: [] })),
    inputsOf,
    ({ title }) => title,
  );
  if (named.length <= mostBoxes) return named;
  const lateCount = mostBoxes - 1;
  const early = named.slice(0, -lateCount);
  const late = new Set(named.slice(-lateCount));
  const rest: GraphBox = {
    node: { title: "earlier steps", details: [], role: "work" },
    count: sum(early.map(({ count }) => count)),
    inputs: new Set(),
  };
  for (const { inputs } of late)
    for (const input of [...inputs]) if (!late.has(input) && inputs.delete(input)) inputs.add(rest);
  return [rest, ...late];
}

const graphStyle = {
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
};

/** A box's text, in Graphviz's HTML-like markup. */
function labelOf({ node: { title, details }, count }: GraphBox): string {
  const text = (line: string): string =>
    escapeMarkup(shorten(line, longestLine)).replaceAll("\\", "\\\\") || " ";
  const heading = `<b>${text(count > 1 ? `${title} × ${count.toLocaleString("en")}` : title)}</b>`;
  return [heading, ...details.slice(0, mostDetails).map(text)].join("<br/>");
}

async function renderBoxes(boxes: readonly GraphBox[]): Promise<string> {
  const nodes = boxes.map((box, index) => ({
    name: String(index),
    attributes: { fillcolor: fills[box.node.role], label: { html: labelOf(box) } },
  }));
  const edges = boxes.flatMap(({ inputs }, index) =>
    [...inputs].map((input) => ({ tail: String(boxes.indexOf(input)), head: String(index) })),
  );
  const viz = await (await import("@viz-js/viz")).instance();
  const document = viz.renderString({ ...graphStyle, nodes, edges }, { format: "svg" });
  // The root element alone suits both a file and a page. Graphviz's inline format would leave out its namespace.
  return document.slice(document.indexOf("<svg"));
}

/** Draws `roots` and all that they depend on, as SVG. The picture goes to `file`, or else to the notebook, if any. */
export async function drawGraph<Item>(
  file: string | undefined,
  roots: readonly Item[],
  inputsOf: (item: Item) => readonly Item[],
  describe: (item: Item) => DrawnNode,
): Promise<string> {
  const svg = await renderBoxes(fold(roots, inputsOf, describe));
  if (file === undefined) notebookDisplay()?.(new Picture(svg)[jupyterDisplay]());
  else await savePicture("visualize", file, svg);
  return svg;
}
