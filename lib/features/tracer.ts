// The option `tracer`: makes an Effect tracer from an OpenTelemetry tracer, without importing OpenTelemetry.

import { AsyncLocalStorage } from "node:async_hooks";
import * as Cause from "effect/Cause";
import * as Context from "effect/Context";
import type * as Exit from "effect/Exit";
import * as Option from "effect/Option";
import * as Tracer from "effect/Tracer";
import { type Activate, isInAnyScope } from "../container/ambient.ts";
import { describeCause, isError } from "../errors/describe.ts";
import { Failures } from "../errors/failures.ts";
import { changeNotice, probe } from "../kernel/runtime.ts";
import { IsStartupStep } from "../steps/observe.ts";
import type { OtelTracer } from "../types/host.ts";

interface OtelIds {
  readonly traceId: string;
  readonly spanId: string;
}

interface OtelSpan {
  /** The SDK's spans have this. Deno's do not, and their `isRecording()` stays true after the end. */
  readonly ended?: boolean;
  spanContext(): OtelIds;
  setAttribute(key: string, value: unknown): unknown;
  addEvent(name: string, attributes?: object): unknown;
  addLinks(links: readonly object[]): unknown;
  recordException(exception: unknown): unknown;
  setStatus(status: { readonly code: number; readonly message: string }): unknown;
  end(): unknown;
}

interface OtelContext {
  getValue(key: symbol): unknown;
  setValue(key: symbol, value: unknown): OtelContext;
  deleteValue(key: symbol): OtelContext;
}

interface ContextManager {
  active(): OtelContext;
  with(context: OtelContext, run: () => unknown): unknown;
}

type SpanOptions = Parameters<Tracer.Tracer["span"]>[0];

// Every copy of OpenTelemetry's API, and Deno's own telemetry, finds the others through these two symbols.
const API = Symbol.for("opentelemetry.js.api.1");
const ACTIVE_SPAN = Symbol.for("OpenTelemetry Context Key SPAN");

const STATUS_ERROR = 2;
const KINDS: Record<Tracer.SpanKind, number> = {
  internal: 0,
  server: 1,
  client: 2,
  producer: 3,
  consumer: 4,
};

/** Calls the tracer, and ignores its errors: a faulty tracer must not break the lifecycle. */
function quietly(action: () => unknown): void {
  try {
    action();
  } catch {
    // The error has nowhere to go.
  }
}

const contextManager = (): ContextManager | undefined => Reflect.get(globalThis, API)?.context;

const UNKNOWN_SYMBOLS = "keeps its active span in an unknown way, so spans may get the wrong parent";

/** Call this inside an active span. If no SDK is registered, there is nothing to check. */
const checkSymbols = probe(() => {
  const manager = contextManager();
  if (manager) return manager.active().getValue(ACTIVE_SPAN) !== undefined;
  const others = Object.getOwnPropertySymbols(globalThis).filter((key) => key !== API);
  return !others.some(({ description }) => description?.startsWith("opentelemetry.js.api"));
}, () => changeNotice(UNKNOWN_SYMBOLS, "this version of OpenTelemetry"));

/** Calls `run` in a changed copy of the active context. If no SDK is registered, there is no context to change. */
function withContext(change: (active: OtelContext) => OtelContext, run: () => unknown): void {
  const manager = contextManager();
  if (manager) manager.with(change(manager.active()), run);
  else run();
}

const spanContextOf = ({ traceId, spanId, sampled }: Tracer.AnySpan): OtelIds & Record<string, unknown> => ({
  traceId,
  spanId,
  traceFlags: sampled ? 1 : 0,
  isRemote: true,
});

const linkOf = ({ span, attributes }: Tracer.SpanLink): object => ({
  context: spanContextOf(span),
  attributes,
});

/**
 * The context of a step that builds or starts a singleton. A server, a consumer or a timer that the step opens
 * inherits this context for life, so the context stops giving out a parent span that later work must not have.
 */
class StartupContext implements OtelContext {
  constructor(readonly inner: OtelContext, readonly step: BridgedSpan) {}

  getValue(key: symbol): unknown {
    const value = this.inner.getValue(key);
    return key === ACTIVE_SPAN && this.step.hides(value as OtelSpan | undefined) ? undefined : value;
  }

  setValue(key: symbol, value: unknown): OtelContext {
    const inner = this.inner.setValue(key, value);
    // A span that begins after the step, or in a scope, is no part of the step.
    return key === ACTIVE_SPAN && !this.step.isCurrent ? inner : new StartupContext(inner, this.step);
  }

  deleteValue(key: symbol): OtelContext {
    return new StartupContext(this.inner.deleteValue(key), this.step);
  }
}

class BridgedSpan extends Tracer.NativeSpan {
  /** Enters the async context in which this span is OpenTelemetry's active span. */
  activate: Activate | undefined;
  #span: OtelSpan | undefined;
  #ids: OtelIds | undefined;

  constructor(tracer: OtelTracer, options: SpanOptions) {
    super(options);
    const { name, root, kind, links, annotations } = options;
    const capture = (): unknown => this.activate = AsyncLocalStorage.snapshot();
    const onStarted = (span: OtelSpan): void => {
      this.#span = span;
      checkSymbols();
      if (!Context.get(annotations, IsStartupStep)) capture();
      else withContext((active) => new StartupContext(active, this), capture);
      this.#ids = span.spanContext();
    };
    const otelOptions = { root, kind: KINDS[kind], links: links.map(linkOf) };
    const start = (): unknown => tracer.startActiveSpan(name, otelOptions as never, onStarted as never);
    const parent = Option.getOrUndefined(options.parent);
    quietly(() => {
      if (parent instanceof BridgedSpan && parent.activate) return parent.activate(start);
      if (parent?._tag !== "ExternalSpan") return start();
      const remote = { spanContext: () => spanContextOf(parent), isRecording: () => false };
      withContext((active) => active.setValue(ACTIVE_SPAN, remote), start);
    });
  }

  // Effect puts these two in links and in outgoing headers, so they must be the ids that are exported.
  override get traceId(): string {
    return this.#ids?.traceId ?? super.traceId;
  }

  override get spanId(): string {
    return this.#ids?.spanId ?? super.spanId;
  }

  /** For a startup step: whether the running code is still part of the step. */
  get isCurrent(): boolean {
    return this.status._tag !== "Ended" && !isInAnyScope();
  }

  /** For a startup step: whether `span`, which began in the step, must not be the running code's parent. */
  hides(span: OtelSpan | undefined): boolean {
    if (this.isCurrent) return false;
    // The span of a message that arrived during the step stays a parent until that span ends.
    return span === this.#span || span?.ended === true ||
      (this.status._tag === "Ended" && span?.ended !== false);
  }

  override attribute(key: string, value: unknown): void {
    quietly(() => this.#span?.setAttribute(key, value));
  }

  override event(name: string, _at: bigint, attributes?: Record<string, unknown>): void {
    quietly(() => this.#span?.addEvent(name, attributes));
  }

  override addLinks(links: readonly Tracer.SpanLink[]): void {
    quietly(() => this.#span?.addLinks(links.map(linkOf)));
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
