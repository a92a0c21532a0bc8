import * as Cause from "effect/Cause";
import * as Effect from "effect/Effect";
import type * as Exit from "effect/Exit";
import * as Logger from "effect/Logger";
import type { Loose } from "./beans.ts";

type AnyExit = Exit.Exit<unknown, unknown>;

const reasonsOf = (exit: AnyExit) => exit._tag === "Failure" ? exit.cause.reasons : [];

export const defectsOf = (exit: AnyExit) =>
  reasonsOf(exit).filter(Cause.isDieReason).map(({ defect }) => defect);

export const defectOf = (exit: AnyExit): unknown => defectsOf(exit)[0];

/** The typed errors. */
export const errorsOf = (exit: AnyExit) =>
  reasonsOf(exit).filter(Cause.isFailReason).map(({ error }) => error);

/** Keeps what is written to Effect's logger. */
export class Logs {
  readonly entries: { level: string; message: string; cause: unknown }[] = [];

  readonly layer = Logger.layer([Logger.make(({ logLevel, message, cause }) => {
    this.entries.push({
      level: logLevel,
      message: String(message),
      cause: cause.reasons.find(Cause.isDieReason)?.defect,
    });
  })]);

  run(effect: Effect.Effect<unknown, unknown, Loose>): Promise<AnyExit> {
    return Effect.runPromiseExit(Effect.provide(effect, this.layer) as Effect.Effect<unknown, unknown>);
  }
}
