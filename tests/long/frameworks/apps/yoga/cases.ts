// Takes the place of the recipe's schema.ts.

import { GraphQLError } from "graphql";
import { createSchema } from "graphql-yoga";
import { order } from "./shared.ts";
import { type Context, transactional } from "./transactional.ts";

export const schema = createSchema<Context>({
  typeDefs: `
    type Query { ok: Boolean }
    type Order { item: String, broken: String }
    type Mutation { order(item: String!): Order, orderAll(item: String!): [String] }`,
  resolvers: {
    Order: { broken: () => new GraphQLError("Broken") },
    Mutation: {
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
