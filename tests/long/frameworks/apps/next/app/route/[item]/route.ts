import { act } from "../../../lib/cases.ts";

export async function POST(_request: Request, { params }: { params: Promise<{ item: string }> }) {
  const { item } = await params;
  return act(item, () => new Response("done", { status: item === "refuse" ? 400 : 200 }));
}
