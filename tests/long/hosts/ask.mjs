// What every host must do with hosted.mjs.

import assert from "node:assert/strict";

export async function askHost(fetch, greeting = "") {
  const get = async (path) => {
    const response = await fetch(path);
    return [response.status, await response.text(), response.headers.get("content-length")];
  };
  const paths = ["/a", "/b", "/c"];
  assert.deepEqual(
    await Promise.all(paths.map(get)),
    paths.map((path) => [200, `${path} lazy${greeting}`, String(7 + greeting.length)]),
  );
  assert.deepEqual((await get("/doomed")).slice(0, 2), [500, "Internal Server Error"]);
  assert.deepEqual((await get("/stream")).slice(0, 2), [200, "abc"]);
  assert.equal((await get("/readyz"))[0], 200);
}
