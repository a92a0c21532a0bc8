// The option `tracer`: an OpenTelemetry tracer, known by its shape, as an Effect one.

import { AsyncLocalStorage } from "node:async_hooks";
import * as Cause from "effect/Cause";
import type * as Exit from "effect/Exit";
import * as Tracer from "effect/Tracer";
import type { Activate } from "../container/ambient.ts";
import { describeCause, isError } from "../errors/describe.ts";
import { Failures } from "../errors/failures.ts";
import type { OtelTracer } from "../types/host.ts";

interface OtelSpan {
  setAttribute(key: string, value: unknown): unknown;
  addEvent(name: string, attributes?: object): unknown;
  recordException(exception: unknown): unknown;
  setStatus(status: { readonly code: number; readonly message: string }): unknown;
  end(): unknown;
}

const STATUS_ERROR = 2;

/** A tracer cannot break the lifecycle. */
function quietly(action: () => unknown): void {
  try {
    action();
  } catch {
    // There is nobody to tell but the tracer.
  }
}

class BridgedSpan extends Tracer.NativeSpan {
  /** Enters the async context in which the span is active. Without OpenTelemetry's API, only that leads back to it. */
  activate: Activate | undefined;
  #span: OtelSpan | undefined;

  constructor(tracer: OtelTracer, options: Parameters<Tracer.Tracer["span"]>[0]) {
    super(options);
    const begin = (): unknown =>
      tracer.startActiveSpan(
        options.name,
        {} as never,
        ((span: OtelSpan) => {
          this.#span = span;
          this.activate = AsyncLocalStorage.snapshot();
        }) as never,
      );
    const parent = options.parent._tag === "Some" ? options.parent.value : undefined;
    quietly(() => parent instanceof BridgedSpan && parent.activate ? parent.activate(begin) : begin());
  }

  override attribute(key: string, value: unknown): void {
    quietly(() => this.#span?.setAttribute(key, value));
  }

  override event(name: string, _at: bigint, attributes?: Record<string, unknown>): void {
    quietly(() => this.#span?.addEvent(name, attributes));
  }

  override end(at: bigint, exit: Exit.Exit<unknown, unknown>): void {
    super.end(at, exit);
    if (exit._tag === "Failure") {
      const error = Cause.squash(exit.cause);
      const cause = error instanceof Failures ? error.list[0].cause : error;
      quietly(() => this.#span?.setStatus({ code: STATUS_ERROR, message: describeCause(cause) }));
      quietly(() => this.#span?.recordException(isError(cause) ? cause : describeCause(cause)));
    }
    quietly(() => this.#span?.end());
  }
}

export const bridgeTo = (tracer: OtelTracer): Tracer.Tracer =>
  Tracer.make({ span: (options) => new BridgedSpan(tracer, options) });
