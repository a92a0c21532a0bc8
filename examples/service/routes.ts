import type { DatabaseSync } from "node:sqlite";

/** `POST /notes` stores its body and answers with an id. `GET /notes` lists the latest ten. */
export async function route(request: Request, db: DatabaseSync): Promise<Response> {
  const { pathname } = new URL(request.url);
  if (request.method === "POST" && pathname === "/notes") {
    const id = crypto.randomUUID();
    const text = await request.text();
    db.prepare("INSERT INTO notes (id, text) VALUES (?, ?)").run(id, text);
    return Response.json({ id }, { status: 201 });
  }
  if (request.method === "GET" && pathname === "/notes") {
    return Response.json(db.prepare("SELECT * FROM notes ORDER BY rowid DESC LIMIT 10").all());
  }
  return new Response("Not Found", { status: 404 });
}
