import { Hono } from "hono";
import { HTTPException } from "hono/http-exception";
import { z } from "zod";
import { Bean } from "@beanpole/core";
import { CurrentRequest } from "@beanpole/core/http";
import { tx } from "../database.ts";
import { bodyOf, Routes } from "../web.ts";

export interface User {
  readonly id: number;
  readonly email: string;
}

/** The user who sent the request. A route that asks for this bean answers 401 without a valid token. */
export const user = Bean.define("user", {
  lifetime: "scoped",
  needs: { request: CurrentRequest, tx },
  async acquire({ request, tx }) {
    const token = z.guid().safeParse(request.headers.get("authorization")?.replace(/^Bearer /, "")).data;
    const { rows: [user] } = await tx.query<User>("SELECT id, email FROM users WHERE token = $1", [token]);
    if (!user) throw new HTTPException(401, { message: "Sign up with POST /users, and send the token" });
    return user;
  },
});

const routes = Bean.define("user routes", {
  needs: { tx: Bean.provider(tx), user: Bean.provider(user) },
  joins: [Routes],
  acquire: ({ tx, user }) =>
    new Hono()
      .get("/me", async (c) => c.json(await user()))
      .post("/users", async (c) => {
        const { email } = await bodyOf(c, z.object({ email: z.email() }));
        const { rows: [added] } = await (await tx()).query(
          "INSERT INTO users (email) VALUES ($1) ON CONFLICT DO NOTHING RETURNING token",
          [email],
        );
        if (!added) throw new HTTPException(409, { message: "That address has signed up already" });
        return c.json(added, 201);
      }),
});

export const users = [user, routes];
