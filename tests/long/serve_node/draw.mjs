// Seeded choices, and the calls that a handler may make on a response, right and wrong.

import process from "node:process";
import { setImmediate as turn } from "node:timers/promises";

export function dice(seed) {
  const below = (count) =>
    Math.floor((seed = (Math.imul(seed, 1664525) + 1013904223) >>> 0) / 2 ** 32 * count);
  const one = (list) => list[below(list.length)];
  return { below, one, some: (list) => list.filter(() => below(2)) };
}

export const SECRET = "the answer ";
export const BIG = SECRET.repeat(20_000);

export const CALLS = {
  "status 201": (res) => res.statusCode = 201,
  "status 404": (res) => res.statusCode = 404,
  "status 204": (res) => res.statusCode = 204,
  "set a header": (res) => res.setHeader("x-answer", ["1", "2"]),
  "set a type": (res) => res.setHeader("content-type", "text/plain"),
  "set a bad header": (res) => res.setHeader("x-answer", "a\nb"),
  "remove a header": (res) => res.removeHeader("x-answer"),
  "head 200": (res) => res.writeHead(200, { "content-type": "text/html", "access-control-max-age": "5" }),
  "head 302": (res) => res.writeHead(302, ["location", "/there", "x-answer", "3"]),
  "head 409": (res) => res.writeHead(409),
  "head in Japanese": (res) => res.writeHead(201, { location: "/日本" }),
  "head with two types": (res) => res.writeHead(200, { "content-type": ["a/b", "c/d"] }),
  "head 1000": (res) => res.writeHead(1000),
  "flush": (res) => res.flushHeaders(),
  "write": (res) => res.write(SECRET),
  "write much": (res) => res.write(BIG),
  "write a number": (res) => res.write(5),
  "end": (res) => res.end(),
  "end with text": (res) => res.end(SECRET),
  "end with much": (res) => res.end(BIG),
  "end with a number": (res) => res.end(5),
  "wait": () => turn(),
  "destroy": (res) => res.destroy(),
};

// A stated limit: Bun freezes a head earlier once anything wraps writeHead, which shows when a body is then refused.
if (process.versions.bun) { for (const name of ["write a number", "end with a number"]) delete CALLS[name]; }

export const EXPRESS_CALLS = {
  "json": (res) => res.json({ text: SECRET }),
  "json 400": (res) => res.status(400).json({ text: SECRET }),
  "send much": (res) => res.send(BIG),
  "redirect": (res) => res.redirect("/there"),
  "touch the session": (res) => res.req.session && (res.req.session.seen = true),
};
