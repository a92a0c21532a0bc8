import { act } from "../../../lib/cases.ts";

export default async function Page({ params }: { params: Promise<{ item: string }> }) {
  return <p>{await act((await params).item, () => "done")}</p>;
}
