import { act } from "../../lib/cases.ts";

async function submit(form: FormData) {
  "use server";
  const item = String(form.get("item"));
  await act(item, (scope) => item === "refuse" && scope.setRollbackOnly());
}

export default function Form() {
  return <form action={submit}></form>;
}
