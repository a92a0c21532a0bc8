import type { Transitions } from "../app/internal.ts";

/** Where the answer to a Node request stands. Only `EventExchange` changes the state, and its transport obeys it. */
export type AnswerState =
  | "unanswered" // The handler has sent nothing.
  | "heldHead" // The head, and whatever follows it, waits for `succeeded` or for the commit.
  | "sending" // The head has been sent, and the body follows.
  | "heldEnd" // A part of the body may be the last, and waits for the commit of the beans that the body has built.
  | "replacing" // The request has failed before its head was sent, and `onError` is being asked.
  | "replaced" // An error has been sent in the place of the answer.
  | "cut" // The connection closed during the body. The runtime itself refuses later writes.
  | "aborted"; // Nothing more is sent, and the connection is dropped.

export const ANSWER_STATES: Transitions<AnswerState> = {
  unanswered: ["heldHead", "sending", "replacing", "aborted"],
  heldHead: ["sending", "replacing", "aborted"],
  sending: ["heldEnd", "cut", "aborted"],
  heldEnd: ["sending", "aborted"],
  replacing: ["replaced", "aborted"],
  replaced: ["aborted"],
  cut: ["aborted"],
  aborted: [],
};
