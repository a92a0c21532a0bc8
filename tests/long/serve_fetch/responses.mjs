// The ways in which a fetch handler can answer. This module runs inside each host.

export const TEXT = "the answer ";
export const BIG = TEXT.repeat(20_000);
export const bytes = (text) => new TextEncoder().encode(text);

/** `middle` runs after the first chunk has been read, and before the last one is written. */
function stream(middle) {
  const steps = [(to) => to.enqueue(bytes(TEXT)), async (to) => {
    await middle();
    to.enqueue(bytes(TEXT));
  }, (to) => to.close()];
  return new ReadableStream({ pull: (to) => steps.shift()(to) }, { highWaterMark: 0 });
}

const withHeader = (init, name, value) => ({ ...init, headers: { ...init.headers, [name]: value } });

/** Middleware does this to add a header. */
const copied = (response) => new Response(response.body, response);

export const RESPONSES = {
  text: ({ init }) => new Response(TEXT, init),
  "copied text": ({ init }) => copied(new Response(TEXT, init)),
  "text with a later header"({ init }) {
    const response = new Response(TEXT, init);
    response.headers.set("x-later", "1");
    return response;
  },
  "big text": ({ init }) => new Response(BIG, init),
  "empty text": ({ init }) => new Response("", init),
  empty: ({ init }) => new Response(null, init),
  bytes: ({ init }) => new Response(bytes(TEXT), init),
  json: ({ init }) => Response.json({ TEXT }, init),
  blob: ({ init }) => new Response(new Blob([TEXT], { type: "text/html" }), init),
  redirect: () => Response.redirect("http://127.0.0.1/there", 303),
  stream: ({ init, middle }) => new Response(stream(middle), init),
  "stream with a length": ({ init, middle }) =>
    new Response(stream(middle), withHeader(init, "content-length", String(2 * TEXT.length))),
  "event stream": ({ init, middle }) =>
    new Response(stream(middle), withHeader(init, "content-type", "text/event-stream")),
  "Bun's generator stream": ({ init, middle }) =>
    new Response(async function* () {
      yield TEXT;
      await middle();
      yield TEXT;
    }, init),
  "Bun's direct stream"({ init, middle }) {
    async function pull(to) {
      to.write(TEXT);
      await to.flush();
      await middle();
      to.write(TEXT);
      to.close();
    }
    return new Response(new ReadableStream({ type: "direct", pull }), init);
  },
  proxied: ({ upstream }) => fetch(upstream),
  "proxied and copied": ({ upstream }) => fetch(upstream).then(copied),
  "proxied as it is": ({ upstream }) => fetch(upstream, { decompress: false }),
  "Bun.file": ({ init }) => new Response(Bun.file("serve_fetch/big.txt"), init),
  "copied Bun.file": ({ init }) => copied(new Response(Bun.file("serve_fetch/big.txt"), init)),
  upgrade: ({ upgrade }) => upgrade.response,
};
