// Parses Einstein's notation, such as "ij,jk->ik", into the terms and the output of a contraction.
import { show, TilewiseError } from "../../../core/errors.js";
import { at } from "../../../core/lists.js";
import { checkText } from "../../../core/options.js";
import { formatShape } from "../../../core/sizes.js";
import type { Node } from "../../expr/nodes.js";
import { batchLabels, type Label, type Term } from "./contraction.js";

/** Letters are labels as they are, and the axes that "..." stands for get `batchLabels`. */
export function parseSubscripts(
  subscripts: unknown,
  nodes: readonly Node[],
): { terms: Term[]; output: Label[] } {
  const refuse = (problem: string): never => {
    throw new TilewiseError("INVALID_ARGUMENT", "einsum", `${problem} in ${show(subscripts)}`, {
      received: subscripts,
    });
  };
  const [inputs = "", result, extra] = checkText("einsum", "the subscripts", subscripts)
    .replaceAll(" ", "")
    .split("->");
  const labelsOf = (text: string, spare: (letters: number) => number): Label[] => {
    const [before = "", after, more] = text.split("...");
    if (extra !== undefined || more !== undefined || !/^[a-z]*$/i.test(before + (after ?? "")))
      refuse('only letters, commas, one "->" and one "..." for each array may stand');
    return [
      ...before.split(""),
      ...(after === undefined ? [] : [...batchLabels(spare(text.length - "...".length)), ...after.split("")]),
    ];
  };
  const texts = inputs.split(",");
  if (texts.length !== nodes.length)
    refuse(`there are ${nodes.length} arrays, but subscripts for ${texts.length}`);
  const terms = nodes.map((node, place) => {
    const labels = labelsOf(at(texts, place), (letters) => node.shape.length - letters);
    return labels.length === node.shape.length
      ? { node, labels }
      : refuse(`shape ${formatShape(node.shape)} does not match ${show(texts[place])}`);
  });
  const all = terms.flatMap(({ labels }) => labels);
  const batch = new Set(all.filter((label) => typeof label === "number")).size;
  const single = all
    .filter((label) => typeof label === "string" && all.indexOf(label) === all.lastIndexOf(label))
    .sort();
  const output = labelsOf(result ?? `...${single.join("")}`, () => batch);
  if (new Set(output).size < output.length || !output.every((label) => all.includes(label)))
    refuse("each subscript of the result must come once, and be an array's");
  if (batch > 0 && !output.includes(-1)) refuse('the result lacks "..."');
  return { terms, output };
}
