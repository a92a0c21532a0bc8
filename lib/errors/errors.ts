import { describeCause, quote } from "./describe.ts";
import { userFrame } from "./frames.ts";

/**
 * Where something happened: one of a bean's hooks, a task from `ctx.fork` or `ctx.consume`, a run of `ctx.every`, an `app.on`
 * listener, the wait for work in scopes, an HTTP handler, or a boot that was cancelled between steps.
 */
export type Step =
  | "acquire"
  | "init"
  | "start"
  | "stop"
  | "release"
  | "check"
  | "commit"
  | "fork"
  | "every"
  | "listener"
  | "scope"
  | "request"
  | "boot";

/** One thing that went wrong. */
export interface Failure {
  /** The bean's name. For a listener it is the event's name, and `"app"` where no bean is concerned. */
  readonly bean: string;
  /** For an instance of a `Bean.per`: its tenant's key, as text. */
  readonly key?: string;
  /** What the bean was doing. */
  readonly step: Step;
  /** The very value that was thrown, or a `DOMException` named `TimeoutError` if the step timed out. */
  readonly cause: unknown;
}

export const describeBean = ({ bean, key }: Pick<Failure, "bean" | "key">): string =>
  key === undefined ? quote(bean) : `${quote(bean)} for ${quote(key)}`;

export function subjectOf({ bean, key, step }: Omit<Failure, "cause">): string {
  const name = describeBean({ bean, key });
  if (step === "listener") return `a ${quote(bean)} listener failed`;
  if (step === "scope") return "work in a scope did not finish";
  if (step === "boot") return "it was cancelled";
  if (step === "every") return `a repeating task of ${name} failed`;
  return `${name} failed in ${step === "request" ? "a request" : step}`;
}

export const describeFailure = (failure: Failure): string =>
  `${subjectOf(failure)}: ${describeCause(failure.cause)}`;

// Deno prints the stack of only one cause, so each failure in the list shows one frame of its own.
function listFailures(failures: readonly Failure[]): string {
  return failures.map((failure) => {
    const frame = userFrame(failure.cause);
    return `\n  - ${describeFailure(failure)}${frame === undefined ? "" : ` [${frame}]`}`;
  }).join("");
}

/**
 * The beans do not fit together, or one was asked for in a way that its lifetime rules out.
 *
 * @example
 * ```ts
 * import { App, Bean, WiringError } from "@beanpole/core";
 *
 * const Port = Bean.key<number>()("Port");
 * try {
 *   App.plan([Bean.value(Port, 80), Bean.value(Port, 443)]);
 * } catch (error) {
 *   if (error instanceof WiringError) console.log(error.problems);
 * }
 * ```
 */
export class WiringError extends Error {
  /** For `Effect.catchTag`. */
  readonly _tag: "WiringError" = "WiringError";
  /** Every problem found, each with what to do about it. */
  readonly problems: readonly string[];

  /** Made by the library; the arguments may change. */
  constructor(action: string, problems: readonly string[]) {
    super(
      `Cannot ${action}: ${
        problems.length === 1 ? problems[0] : `${problems.length} problems\n  - ${problems.join("\n  - ")}`
      }`,
    );
    this.name = "WiringError";
    this.problems = problems;
  }
}

/**
 * A boot, start, lazy build or replacement failed, and has been rolled back.
 *
 * @example
 * ```ts
 * import { App, Bean, StartError } from "@beanpole/core";
 *
 * const config = Bean.define("config", { acquire: () => JSON.parse("{") });
 * await App.start([config]).catch((error) => {
 *   if (error instanceof StartError) console.log(error.bean, error.step); // config acquire
 * });
 * ```
 */
export class StartError extends Error {
  /** For `Effect.catchTag`. */
  readonly _tag: "StartError" = "StartError";
  /** The bean that failed first, or one that was running when the boot was cancelled. */
  readonly bean: string;
  /** The step that the bean was in. */
  readonly step: Step;
  /** The very value that was thrown first, or the reason for the cancellation. */
  declare readonly cause: unknown;
  /** What else failed during the rollback. */
  readonly suppressed: readonly Failure[];

  /** Made by the library; the arguments may change. */
  constructor(headline: string, failure: Failure, suppressed: readonly Failure[]) {
    super(
      suppressed.length === 0
        ? headline
        : `${headline}\nThe rollback had trouble too:${listFailures(suppressed)}`,
      { cause: failure.cause },
    );
    this.name = "StartError";
    this.bean = failure.bean;
    this.step = failure.step;
    this.suppressed = suppressed;
  }
}

/**
 * A close or stop ran to its end, but some cleanups threw or timed out, or a forked task had failed.
 *
 * @example
 * ```ts
 * import { App, Bean, CloseError } from "@beanpole/core";
 *
 * const stuck = Bean.define("stuck", {
 *   release: () => new Promise(() => {}),
 * });
 * const app = await App.start([stuck], { releaseTimeout: 10 });
 * await app.close().catch((error) => {
 *   if (error instanceof CloseError) console.log(error.errors[0].bean); // stuck
 * });
 * ```
 */
export class CloseError extends Error {
  /** For `Effect.catchTag`. */
  readonly _tag: "CloseError" = "CloseError";
  /** Every failure, in the order in which it happened. */
  readonly errors: readonly Failure[];

  /** Made by the library; the arguments may change. */
  constructor(action: string, errors: readonly Failure[], earlier?: { readonly cause: unknown }) {
    super(
      `Cannot ${action} cleanly, though every other cleanup has run:${listFailures(errors)}` +
        (earlier ? `\nThe work in it had already failed: ${describeCause(earlier.cause)}` : ""),
      { cause: (earlier ?? errors[0])?.cause },
    );
    this.name = "CloseError";
    this.errors = errors;
  }
}

/**
 * Something was asked of an app or scope that has begun to close.
 *
 * @example
 * ```ts
 * import { App, ClosedError } from "@beanpole/core";
 *
 * const app = await App.start([]);
 * await app.close();
 * await app.start().catch((error) => console.log(error instanceof ClosedError)); // true
 * ```
 */
export class ClosedError extends Error {
  /** For `Effect.catchTag`. */
  readonly _tag: "ClosedError" = "ClosedError";
  /** The bean that was wanted, if one was. */
  readonly bean: string | undefined;

  /** Made by the library; the arguments may change. */
  constructor(message: string, bean?: string) {
    super(message);
    this.name = "ClosedError";
    this.bean = bean;
  }
}
