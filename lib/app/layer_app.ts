// An app that an Effect boots, and that closes with an Effect scope.

import * as Effect from "effect/Effect";
import * as Exit from "effect/Exit";
import * as Fiber from "effect/Fiber";
import * as Scope from "effect/Scope";
import type { Warning } from "../container/history.ts";
import { quote } from "../errors/describe.ts";
import { CloseError, WiringError } from "../errors/errors.ts";
import type { BuildError } from "../errors/failures.ts";
import { logIfUnobserved, logOnClose } from "../features/layers/program.ts";
import { bridge } from "../kernel/async.ts";
import type { AnyExit } from "../kernel/call.ts";
import { closeApp } from "../lifecycle/close.ts";
import type { AppOptions } from "../types/app.ts";
import { prepare, type Prepared } from "./handle.ts";

/** Prepares an app that uses the services of the running Effect, and writes its warnings to that Effect's logger. */
export function prepareInEffect(beans: unknown, options?: AppOptions): Effect.Effect<Prepared, WiringError> {
  return Effect.withFiber(({ context }) => {
    let prepared: Prepared | undefined;
    const warning = ({ bean, message }: Warning): unknown =>
      Effect.runForkWith(prepared?.app.env.context ?? context)(
        Effect.logWarning(`${quote(bean)}: ${message}`),
      );
    try {
      prepared = prepare(beans, options, { context, monitor: { warning } });
      return Effect.succeed(prepared);
    } catch (error) {
      return error instanceof WiringError ? Effect.fail(error) : Effect.die(error);
    }
  });
}

/** Boots an app that closes with `scope`. A finalizer cannot have a typed error, so a failed close is a defect. */
export function bootInto(scope: Scope.Scope, { app, launch }: Prepared): Effect.Effect<void, BuildError> {
  // A closed app drops its context, and with it the logger.
  const loggers = app.env.context;
  let bootFailed = false;
  let cancelLog: (() => void) | undefined;
  const close = Effect.fnUntraced(function* (exit: AnyExit) {
    cancelLog?.();
    yield* Fiber.join(closeApp(app, exit));
    // The error of a failed boot already has the failures of its rollback.
    if (bootFailed) return;
    // `runMain` and `Effect.timeout` drop an interrupted fiber's defects, so these are logged. The close's cause
    // already is.
    if (Exit.hasInterrupts(exit)) {
      logIfUnobserved(app, app.failures.filter(({ cause }) => cause !== app.request.cause), loggers);
    }
    if (app.failures.length > 0) return yield* Effect.die(new CloseError("close the layer", app.failures));
    if (app.request.cause !== undefined) return yield* Effect.die(app.request.cause);
  });
  return Effect.uninterruptibleMask((restore) =>
    Effect.gen(function* () {
      yield* Scope.addFinalizerExit(scope, close);
      const booting = restore(bridge(launch, () => closeApp(app)));
      yield* Effect.tapError(booting, () => Effect.sync(() => bootFailed = true));
      cancelLog = logOnClose(app);
    })
  );
}
