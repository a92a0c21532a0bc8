import web from "./hosted.mjs";

Bun.serve({ hostname: "127.0.0.1", port: Bun.env.PORT, fetch: web.fetch });
console.log("Listening");
