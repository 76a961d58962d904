// What the package exports, as the compiler sees it.
import { join, relative } from "node:path";

import ts from "typescript";

import { root } from "../setup/steps.mjs";

/**
 * @typedef {object} Item
 * @property {string} name
 * @property {string} file Its source, from src/.
 * @property {string} summary
 * @property {string} differs What its `@differs` tag says.
 * @property {string | undefined} call Its name and parameters, if it is a function.
 * @property {Item[]} members Those of a class, an interface or a namespace.
 * @property {boolean} isValue
 */

/** Compiles src/, and gives a function that lists what one of its files exports. */
export function readExports() {
  const config = ts.getParsedCommandLineOfConfigFile(
    join(root, "tsconfig.build.json"),
    {},
    { ...ts.sys, onUnRecoverableConfigFileDiagnostic: () => undefined },
  );
  const program = ts.createProgram(config?.fileNames ?? [], config?.options ?? {});
  const checker = program.getTypeChecker();

  /** @param {ts.Type} type */
  const variantsOf = (type) => (type.isUnion() ? type.types : [type]);

  /**
   * The names of an options object's fields, if a parameter can be one.
   * @param {ts.Type} type
   */
  const optionsIn = (type) =>
    variantsOf(type)
      .filter(
        (variant) =>
          /Options|^\{ readonly|^Readonly<Partial|^Bounded/.test(checker.typeToString(variant)) &&
          variant.getCallSignatures().length === 0,
      )
      .flatMap((variant) => variant.getProperties().map(({ name }) => name));

  /**
   * @param {ts.Symbol} parameter
   * @returns {{ name: string, type: ts.Type }[]}
   */
  function spread(parameter) {
    const type = checker.getTypeOfSymbol(parameter);
    const tuples = /** @type {ts.TupleTypeReference[]} */ (
      variantsOf(type).filter((variant) => checker.isTupleType(variant))
    );
    const [longest] = tuples.sort(
      (first, second) => checker.getTypeArguments(second).length - checker.getTypeArguments(first).length,
    );
    const declaration = parameter.valueDeclaration;
    const isRest = declaration && ts.isParameter(declaration) && declaration.dotDotDotToken;
    if (!isRest || !longest) return [{ name: `${isRest ? "..." : ""}${parameter.name}`, type }];
    return checker.getTypeArguments(longest).map((item, place) => ({
      name: `${(longest.target.elementFlags[place] ?? 0) & ts.ElementFlags.Variable ? "..." : ""}${longest.target.labeledElementDeclarations?.[place]?.name.getText() ?? "arrays"}`,
      type: item,
    }));
  }

  /** @param {ts.Signature} signature */
  function parametersOf(signature) {
    const all = signature.parameters.flatMap(spread);
    const [last] = all.slice(-1);
    const options = [...new Set(last ? optionsIn(last.type) : [])];
    const isOnlyOptions = last && (/options$|^limits$/i.test(last.name) || options.includes(last.name));
    const positional = (isOnlyOptions ? all.slice(0, -1) : all).map(({ name }) => name);
    const named = options.includes("scheduler")
      ? [...options.filter((name) => !runOptions.includes(name)), "...RunOptions"]
      : options;
    return [
      ...positional,
      ...(named.length > 0 ? [`{ ${named.filter((name) => !positional.includes(name)).join(", ")} }`] : []),
    ].join(", ");
  }

  /**
   * @param {ts.Symbol} exported
   * @returns {Item}
   */
  function describe(exported, depth = 0) {
    const shorthand = checker.getShorthandAssignmentValueSymbol(exported.declarations?.[0]);
    const named = shorthand ?? exported;
    const symbol = named.flags & ts.SymbolFlags.Alias ? checker.getAliasedSymbol(named) : named;
    const isType = (symbol.flags & (ts.SymbolFlags.Class | ts.SymbolFlags.Interface)) !== 0;
    const type = isType ? checker.getDeclaredTypeOfSymbol(symbol) : checker.getTypeOfSymbol(symbol);
    const [longest] = type
      .getCallSignatures()
      .map(parametersOf)
      .sort((first, second) => second.length - first.length);
    /** @param {ts.SymbolDisplayPart[] | undefined} parts */
    const textOf = (parts) => ts.displayPartsToString(parts).replace(/\s+/g, " ");
    const isOurs = (/** @type {ts.Symbol} */ member) =>
      !/^(#|__)/.test(member.name) &&
      !member.getJsDocTags().some(({ name }) => name === "internal") &&
      member.declarations?.every(
        (declaration) => !declaration.getSourceFile().fileName.includes("node_modules"),
      );
    return {
      name: exported.name,
      file: relative(join(root, "src"), symbol.declarations?.[0]?.getSourceFile().fileName ?? ""),
      summary: textOf(symbol.getDocumentationComment(checker)),
      differs: textOf(symbol.getJsDocTags(checker).find(({ name }) => name === "differs")?.text),
      call: longest === undefined ? undefined : `${exported.name}(${longest})`,
      members:
        depth > 0 || longest !== undefined
          ? []
          : type
              .getProperties()
              .filter(isOurs)
              .map((member) => describe(member, 1)),
      isValue: (symbol.flags & ts.SymbolFlags.Value) !== 0,
    };
  }

  /** @param {string} entry */
  const symbolsOf = (entry) => {
    const file = program.getSourceFile(join(root, "src", entry));
    const symbol = file && checker.getSymbolAtLocation(file);
    return symbol ? checker.getExportsOfModule(symbol) : [];
  };
  const runOptions = symbolsOf("scheduler/options.ts")
    .filter(({ name }) => name === "RunOptions")
    .flatMap((symbol) =>
      checker
        .getDeclaredTypeOfSymbol(symbol)
        .getProperties()
        .map(({ name }) => name),
    );
  return (/** @type {string} */ file) => symbolsOf(file).map((symbol) => describe(symbol));
}
