// The loggers and tracers that Beanpole accepts. They are typed by shape, so that no package has to be imported.

/** `console`, or a logger of pino, winston or the like. Each function is called as a method, with one string. */
export interface PlainLogger {
  /** Gets progress. */
  info(message: string): unknown;
  /** Gets warnings, and the names of slow steps. */
  warn(message: string): unknown;
  /** Gets failures. */
  error(message: string): unknown;
}

/** A tracer of the OpenTelemetry API, as `trace.getTracer(name)` gives. */
export interface OtelTracer {
  /** It is called with a name, options and a function. */
  startActiveSpan(name: string, ...rest: never[]): unknown;
}
