// Takes the place of the recipe's schema.ts.

import { GraphQLError } from "graphql";
import { createSchema } from "graphql-yoga";
import { inOperation } from "./operation.ts";
import { order } from "./shared.ts";
import { type Context, transactional } from "./transactional.ts";
import { user } from "./user.ts";

export const schema = createSchema<Context>({
  typeDefs: `
    type Query { ok: Boolean }
    type Order { item: String, broken: String, writing: String }
    type Subscription { events: String, unwrappedEvents: String }
    type Mutation {
      order(item: String!): Order, orderAll(item: String!): [String], unwrapped(item: String!): String, user: String
    }`,
  resolvers: {
    Order: {
      broken: () => new GraphQLError("Broken"),
      writing: (_parent, _args, { app }) => order(app.currentScope(), "field"),
    },
    Subscription: {
      events: {
        async *subscribe(_parent, _args, context) {
          const options = { label: "events", signal: context.request.signal };
          for (const item of ["a", "inside", "throw"]) {
            yield {
              events: await inOperation(context, options, (scope) => order(scope, item).then(() => item)),
            };
          }
        },
      },
      unwrappedEvents: {
        async *subscribe(_parent, _args, { app }) {
          yield await order(app.currentScope(), "a");
        },
      },
    },
    Mutation: {
      user: transactional((_args, scope) => scope.resolve(user)),
      // A provider also takes the transaction from the current scope.
      unwrapped: (_parent, { item }, { app }) => order(app.currentScope(), item),
      orderAll: transactional((
        { item }: { item: string },
        scope,
      ) => [order(scope, item).then(() => item === "refuse" ? new GraphQLError("Refused") : item)]),
      order: transactional(async ({ item }: { item: string }, scope) => {
        await order(scope, item);
        if (item === "error") throw new GraphQLError("Taken");
        return item === "refuse" ? new GraphQLError("Refused") : { item };
      }),
    },
  },
});
