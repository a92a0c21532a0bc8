/**
 * Guards for `pg` and `mysql2`, and so for every library that is built on them. On a guarded pool or connection, a
 * scope is told of success exactly when its rows are stored, apart from a commit whose answer was lost.
 *
 * @module
 */

export { guardMysql } from "./mysql.ts";
export { guardPg } from "./pg.ts";
