// What a text of SQL does to the transaction that it is sent in.

/** `undo` is a ROLLBACK TO. `ending` is any other text that ends the transaction, such as DDL on MySQL. */
export type Kind = "begin" | "commit" | "rollback" | "undo" | "ending" | "plain";

export interface Dialect {
  /** Matches comments and quoted text. A group that repeats for each escape would overflow the stack on a long text. */
  readonly noise: RegExp;
  /** The first pattern that matches a statement gives its kind. */
  readonly kinds: readonly (readonly [Kind, RegExp])[];
}

export const POSTGRES: Dialect = {
  noise:
    /--.*|\/\*[^]*?\*\/|\bE(?:'[^]*?(?<!\\)(?:\\\\)*')+|'[^']*'|"[^"]*"|(\$\w*\$)[^]*?\1|\bBEGIN\s+ATOMIC\b[^]*/gi,
  kinds: [
    ["plain", /^(COMMIT|ROLLBACK)\s+PREPARED\b/i],
    ["begin", /^(BEGIN|START\s+TRANSACTION)\b/i],
    ["commit", /^(COMMIT|END|PREPARE\s+TRANSACTION)\b/i],
    ["undo", /^ROLLBACK\s+(\w+\s+)?TO\b/i],
    ["rollback", /^(ROLLBACK|ABORT)\b/i],
  ],
};

export const MYSQL: Dialect = {
  // The server runs what is inside `/*! … */`, and what follows `SET STATEMENT … FOR`.
  noise:
    /(?:--\s|#).*|\/\*M?!\d*|\/\*[^]*?\*\/|\*\/|(['"])[^]*?(?<!\\)(?:\\\\)*\1|`[^`]*`|\bSET\s+STATEMENT\s[^;]*?\sFOR\b/gi,
  kinds: [
    ["plain", /^((CREATE(\s+OR\s+REPLACE)?|DROP)\s+TEMPORARY|DROP\s+PREPARE|BEGIN\s+NOT)\b/i],
    ["begin", /^(BEGIN|START\s+TRANSACTION)\b/i],
    ["commit", /^COMMIT\b/i],
    ["undo", /^ROLLBACK\s+(WORK\s+)?TO\b/i],
    ["rollback", /^ROLLBACK\b/i],
    ["ending", /^(ALTER|CREATE|DROP|RENAME|TRUNCATE|GRANT|REVOKE|LOCK|CHECK|OPTIMIZE|REPAIR|FLUSH|RESET)\b/i],
    ["ending", /^(BACKUP|CACHE|CHANGE|(UN)?INSTALL|START|STOP|LOAD\s+INDEX|ANALYZE\s+(\w+\s+)?TABLES?)\b/i],
    ["ending", /^SET\s+(PASSWORD\b|DEFAULT\s+ROLE\b|[^]*\bAUTOCOMMIT\s*:?=(?!\s*(0|OFF|FALSE)\b))/i],
  ],
};

export function kindOf(text: string, dialect: Dialect): Kind {
  if (/^\s*(SELECT|INSERT|UPDATE|DELETE)\b/i.test(text) && !text.includes(";")) return "plain";
  const statements = text.replace(dialect.noise, " ").split(";").map((each) => each.trim()).filter(Boolean);
  const kinds = statements.map((each) => dialect.kinds.find(([, start]) => start.test(each))?.[0] ?? "plain");
  const ends = kinds.some((kind) => kind === "commit" || kind === "rollback" || kind === "ending");
  return ends && kinds.length > 1 ? "ending" : kinds.find((kind) => kind !== "plain") ?? "plain";
}
