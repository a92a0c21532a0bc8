export function databaseUrl(): string {
  const url = Deno.env.get("DATABASE_URL");
  if (!url) throw new Error("Cannot connect to PostgreSQL: DATABASE_URL is not set");
  return url;
}
