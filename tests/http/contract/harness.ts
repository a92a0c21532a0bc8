// What the cases need, in terms that every server and every runtime has.
// deno-lint-ignore-file no-explicit-any

import { once } from "node:events";
import http from "node:http";
import net from "node:net";
import * as Exit from "effect/Exit";
import { App, Bean } from "@beanpole/core";
import { ManualClock } from "../../support/clock.ts";

export interface Reply {
  status?: number;
  headers?: Record<string, string>;
  /** A function streams the body, which ends when its promise does. */
  body?: string | Uint8Array | ((write: (text: string) => void) => Promise<unknown>);
}

export interface Routes {
  /** Called before the request's body is read. */
  arrived(): Promise<unknown>;
  answer(request: { path: string; text: string }): Promise<Reply>;
}

/** One kind of server. It echoes on a WebSocket, and its `succeeded` is given the status. */
export interface Kit {
  readonly input: any;
  scopeOf(request: any): { run<A>(fn: () => A): A; draining: AbortSignal };
  bean(
    routes: Routes,
    spec: { needs: any; port(deps: any): number; succeeded?(status: number): boolean },
  ): any;
}

export function gate() {
  const [opened, reached] = [Promise.withResolvers<any>(), Promise.withResolvers<void>()];
  return {
    open: (value?: unknown) => opened.resolve(value),
    fail: opened.reject,
    reached: reached.promise,
    wait: () => (reached.resolve(), opened.promise),
  };
}

export const hang = () => new Promise<never>(() => {});

export const Port = Bean.key<number>()("Port");
export const Tx = Bean.key<{ request: { url: string } }>()("Tx");
export const Http = Bean.key<{ addr: { port: number } }>()("Http");

/** A running server whose every request has a transaction. `ends` says how their scopes ended. */
export async function server(
  kit: Kit,
  answer: (request: { path: string; text: string }) => Reply | Promise<Reply>,
  { spec = {}, beans = [] as any[], commit = undefined as (() => unknown) | undefined, port = 0 } = {},
) {
  const clock = new ManualClock();
  const [ends, errors]: string[][] = [[], []];
  const [ended, arrival] = [gate(), gate()];
  const tx = Bean.make(Tx, {
    lifetime: "scoped",
    needs: { request: kit.input },
    acquire: (deps) => deps,
    commit,
    release(_self, _deps, { exit }) {
      ends.push(Exit.isSuccess(exit) ? "success" : Exit.hasInterrupts(exit) ? "interrupted" : "failure");
      ended.open(ends[0]);
    },
  });
  const routes: Routes = {
    arrived: () => app.currentScope()!.resolve(Tx).then(() => void arrival.wait()),
    answer: async (request) => await answer(request),
  };
  const bean = kit.bean(routes, { needs: { port: Port }, port: (deps) => deps.port, ...spec });
  const app: App<any> = await App.start([beans, tx, Bean.value(Port, port), bean], {
    context: clock.context,
    onEvent: (event) => event.type === "error" && errors.push(`${event.step} ${event.bean}`),
  });
  const bound = () => app.get(Http).addr.port;
  const first = bound();
  return {
    app,
    clock,
    ends,
    errors,
    port: first,
    ended: ended.wait(),
    arrived: arrival.reached,
    get: (path = "/", init = {}) => send(app.state === "running" ? bound() : first, path, init),
  };
}

/** Gives the status and the body, and rejects if the body is cut. */
function send(port: number, path: string, { method = "GET", body = "" }) {
  return new Promise<string>((resolve, reject) => {
    const headers = body ? { "content-type": "text/plain" } : {};
    http.request({ host: "127.0.0.1", port, path, method, headers, agent: false }, (response) => {
      let text = "";
      response.on("data", (chunk) => text += chunk).on("error", reject);
      response.on("end", () => resolve(`${response.statusCode} ${text}`));
    }).on("error", reject).end(body);
  });
}

/** A client that speaks HTTP by hand, so that a test decides when each byte is sent and read. */
export async function connect(port: number) {
  const socket = net.connect(port, "127.0.0.1").on("error", () => {});
  const closed = new Promise((resolve) => socket.on("close", resolve));
  const chunks = socket[Symbol.asyncIterator]();
  await once(socket, "connect");
  return {
    send: (text: string) => void socket.write(text, "latin1"),
    /** Reads until `end` has arrived, or else until the server hangs up. */
    async read(end?: string) {
      let text = "";
      while (end === undefined || !text.includes(end)) {
        const { done, value } = await chunks.next().catch(() => ({ done: true, value: "" }));
        if (done) break;
        text += value.toString("latin1");
      }
      return text;
    },
    async [Symbol.asyncDispose]() {
      socket.destroy();
      await closed;
    },
  };
}

export const GET = "GET / HTTP/1.1\r\nhost: test\r\n\r\n";

/** Holds a port, which must be free. */
export async function occupy(port = 0) {
  const listener = net.createServer().listen(port, "127.0.0.1");
  await once(listener, "listening");
  return {
    port: (listener.address() as net.AddressInfo).port,
    [Symbol.asyncDispose]: () => new Promise<void>((resolve) => listener.close(() => resolve())),
  };
}
