// The rules by which an elementwise function finds its dtypes: that of its loop at run time, and that of its result
// for the compiler. test/package/types.test.ts checks that the two agree for every dtype and pair of dtypes.
import { type DType, isInteger } from "../../../core/dtypes.js";
import { floatFor, meanDType } from "../../../core/promotion.js";
import type { Rule } from "../../result-types.js";
import { commonDType } from "../support/casting.js";
import { type Operands, ownDType } from "../support/operands.js";

interface DTypeRule {
  /** The rule of result-types.ts that gives the compiler the dtype of the result. */
  readonly declared: Rule;
  /** The dtype that the operands are cast to. */
  readonly loopDType: (operands: Operands) => DType;
  /** The dtype of the native loop's result, if it is not that of its operands. */
  readonly resultDType?: DType;
}

const common = (operands: Operands): DType => operands.commonDType();

function withoutBool(operands: Operands): DType {
  const dtype = common(operands);
  return dtype === "bool" ? "int8" : dtype;
}

/**
 * The smallest float that holds each operand. Two small integers fit float32 where their common integer type would
 * not.
 */
function floating(operands: Operands): DType {
  const floats = operands.items.map((item) => floatFor(ownDType(item) ?? common(operands)));
  return commonDType(operands.operation, floats);
}

function needingIntegers(loopDType: DTypeRule["loopDType"]): DTypeRule["loopDType"] {
  return (operands) => {
    const dtype = loopDType(operands);
    if (dtype === "bool" || isInteger(dtype)) return dtype;
    return operands.refuse("It needs integers or booleans that have a common integer type.");
  };
}

const dtypeRules = {
  common: { declared: "common", loopDType: common },
  difference: { declared: "difference", loopDType: common },
  integral: { declared: "integral", loopDType: withoutBool },
  quotient: { declared: "quotient", loopDType: (operands) => meanDType(common(operands)) },
  floorQuotient: { declared: "floorQuotient", loopDType: withoutBool },
  floating: { declared: "floating", loopDType: floating },
  bitwise: { declared: "common", loopDType: needingIntegers(common) },
  shift: { declared: "integral", loopDType: needingIntegers(withoutBool) },
  predicate: { declared: "bool", loopDType: common, resultDType: "bool" },
  floatPredicate: { declared: "bool", loopDType: floating, resultDType: "bool" },
  logical: { declared: "bool", loopDType: () => "bool" },
} satisfies Record<string, DTypeRule>;

export type LoopRule = keyof typeof dtypeRules;

export type DeclaredRule<Name extends LoopRule> = (typeof dtypeRules)[Name]["declared"];

export const dtypeRuleNamed = (rule: LoopRule): DTypeRule => dtypeRules[rule];
