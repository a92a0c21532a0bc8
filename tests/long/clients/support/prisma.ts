import { PrismaPg } from "@prisma/adapter-pg";

const SCHEMA = `
generator client {
  provider = "prisma-client"
  runtime  = "deno"
  output   = "client"
}
datasource db {
  provider = "postgresql"
}
model Note {
  id Int @id
}
model orders {
  item String @id
}`;

/** Generates a client in `dir`, and gives a function that makes one. */
export async function prismaClient(dir: string, connectionString: string) {
  await Deno.writeTextFile(`${dir}/schema.prisma`, SCHEMA);
  const { success, stderr } = await new Deno.Command(Deno.execPath(), {
    args: [
      "run",
      "-A",
      "--config",
      `${import.meta.dirname}/../deno.json`,
      "prisma",
      "generate",
      "--schema=schema.prisma",
    ],
    cwd: dir,
    // No telemetry, and no download of the engine for migrations, which generating does not use.
    env: { CHECKPOINT_DISABLE: "1", PRISMA_SCHEMA_ENGINE_BINARY: "/bin/false" },
  }).output();
  if (!success) throw new Error(`Cannot generate a client: ${new TextDecoder().decode(stderr)}`);
  const { PrismaClient } = await import(`${dir}/client/client.ts`);
  return () => new PrismaClient({ adapter: new PrismaPg({ connectionString }) });
}
