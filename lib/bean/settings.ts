import * as Context from "effect/Context";
import { quote } from "../errors/describe.ts";
import {
  aDuration,
  aFunction,
  aKey,
  anInteger,
  aSignal,
  check,
  checkFields,
  fieldProblem,
  isLimit,
  listOf,
  orFunction,
  type Rule,
  rule,
  toMillis,
} from "../errors/validate.ts";
import type { AppOptions, StepEvent } from "../types/app.ts";
import type { ProcessorHooks } from "../types/processor.ts";
import type { Definition } from "./definition.ts";
import { has } from "./fields.ts";
import { aBean, nestedListOf } from "./list.ts";

/** The options that still apply after the boot, with durations in milliseconds. A child app inherits them. */
export interface Settings {
  readonly stopTimeout: number | ((phase: number) => unknown);
  readonly releaseTimeout: number;
  readonly closeTimeout: number;
  readonly checkTimeout: number;
  readonly concurrency: number;
  readonly phaseOf: AppOptions["phaseOf"];
  readonly processors: readonly ProcessorHooks[];
  readonly onEvent: ((event: StepEvent) => unknown) | undefined;
}

const DEFAULT_TIMEOUT = 30_000;

export const DEFAULTS: Settings = {
  stopTimeout: DEFAULT_TIMEOUT,
  releaseTimeout: DEFAULT_TIMEOUT,
  closeTimeout: Infinity,
  checkTimeout: 800,
  concurrency: Infinity,
  phaseOf: undefined,
  processors: [],
  onEvent: undefined,
};

const aProcessor: Rule = (value) => {
  const rules = { matches: aFunction, beforeInit: aFunction, afterInit: aFunction, beforeRelease: aFunction };
  const problem = fieldProblem(value, rules);
  return problem && `is not a processor: ${problem}`;
};

export const OPTION_RULES: Readonly<Record<keyof AppOptions, Rule>> = {
  signal: aSignal,
  startTimeout: aDuration,
  stopTimeout: orFunction(aDuration),
  releaseTimeout: aDuration,
  closeTimeout: aDuration,
  checkTimeout: aDuration,
  concurrency: rule(
    `a positive integer or "unbounded"`,
    (value) => value === "unbounded" || isLimit(value),
  ),
  phaseOf: aFunction,
  overrides: nestedListOf(aBean),
  only: listOf(aKey),
  processors: listOf(aProcessor),
  onEvent: aFunction,
  tracer: rule(
    "an OpenTelemetry tracer, as trace.getTracer(name) gives",
    (value) => has(value, "startActiveSpan"),
  ),
  context: rule("an Effect Context", Context.isContext),
};

export function toSettings(action: string, options: AppOptions, inherited: Settings): Settings {
  checkFields(action, options, OPTION_RULES);
  const { stopTimeout = inherited.stopTimeout, concurrency = inherited.concurrency } = options;
  return {
    stopTimeout: typeof stopTimeout === "function" ? stopTimeout : toMillis(stopTimeout),
    releaseTimeout: toMillis(options.releaseTimeout ?? inherited.releaseTimeout),
    closeTimeout: toMillis(options.closeTimeout ?? inherited.closeTimeout),
    checkTimeout: toMillis(options.checkTimeout ?? inherited.checkTimeout),
    concurrency: concurrency === "unbounded" ? Infinity : concurrency,
    phaseOf: options.phaseOf ?? inherited.phaseOf,
    processors: options.processors ? [...options.processors] : inherited.processors,
    onEvent: options.onEvent ?? inherited.onEvent,
  };
}

export function phaseOf(settings: Settings, { name, phase }: Definition): number {
  if (settings.phaseOf === undefined) return phase;
  const answer = settings.phaseOf({ name, phase }) ?? phase;
  check(`place bean ${quote(name)}`, `the result of "phaseOf"`, answer, anInteger);
  return answer;
}
