import type { AppScope } from "./app.ts";

/** The scope of one request. */
export interface RequestScope extends AppScope<unknown> {
  /** Aborts when the server wants long-lived work to end. A long poll or an endless stream should respond to it. */
  readonly draining: AbortSignal;
}
