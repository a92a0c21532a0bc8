import * as Exit from "effect/Exit";
import { App, Bean, type StepEvent } from "@beanpole/core";
import { CurrentRequest, type RequestScope, serve, type ServeSpec } from "@beanpole/core/http";
import { key, type Loose } from "./beans.ts";
import { ManualClock } from "./clock.ts";

export const bytes = (text: string) => new TextEncoder().encode(text);

/** A running server whose every request has a scoped bean, which records how the request's scope ended. */
export async function server(
  handler: (request: Request, scope: RequestScope) => Loose,
  { spec = {}, beans = [] }: {
    spec?: Partial<ServeSpec<Loose>>;
    beans?: Bean<Loose>[];
  } = {},
) {
  const clock = new ManualClock();
  const ends: string[] = [];
  const errors: StepEvent[] = [];
  const ended = Promise.withResolvers<string>();
  const app = await App.start([
    ...beans,
    Bean.make(key("Tx"), {
      lifetime: "scoped",
      needs: { request: CurrentRequest },
      acquire: ({ request }) => new URL(request.url).pathname,
      release(_self, _deps, { exit }) {
        ends.push(Exit.isSuccess(exit) ? "success" : Exit.hasInterrupts(exit) ? "interrupted" : "failure");
        ended.resolve(ends[0]);
      },
    }),
    serve(key("Http"), {
      hostname: "127.0.0.1",
      port: 0,
      handler: (request, _, scope) => scope.resolve(key("Tx")).then(() => handler(request, scope)),
      ...spec,
    }),
  ], {
    context: clock.context,
    onEvent: (event) => event.type === "error" && errors.push(event),
  });
  const { port } = app.get(key("Http")).addr;
  const url = `http://127.0.0.1:${port}`;
  const get = async (path = "/", init?: RequestInit) => {
    const response = await fetch(url + path, init);
    return `${response.status} ${await response.text()}`;
  };
  return { app, clock, port, url, get, ends, ended: ended.promise, errors };
}

/** A client that speaks HTTP by hand, so that a test decides when each byte is sent and read. */
export async function connect(port: number) {
  const conn = await Deno.connect({ hostname: "127.0.0.1", port });
  const buffer = new Uint8Array(1 << 16);
  return {
    send: (text: string) => conn.write(bytes(text)),
    /** Reads until `end` has arrived, or else until the server hangs up. */
    async read(end?: string) {
      let text = "";
      while (end === undefined || !text.includes(end)) {
        const count = await conn.read(buffer).catch(() => null);
        if (count === null) break;
        text += new TextDecoder().decode(buffer.subarray(0, count));
      }
      return text;
    },
    [Symbol.dispose]: () => conn.close(),
  };
}

export const GET = "GET / HTTP/1.1\r\nhost: test\r\n\r\n";
