import {
  bazel_output_service,
  bazel_output_service_rev2,
  build,
  buildbarn,
  clientd,
  google,
} from '#generated/protos.js';
import { StatusError, invalidArgument, quote, toCode } from '../base/status-error.js';

// Short names for the packages in protos/. Each is a namespace of both classes and types.
export import admin = clientd.admin.v1;
export import asset = build.bazel.remote.asset.v1;
export import buildEvents = google.devtools.build.v1;
export import bytestream = google.bytestream;
export import executionLog = clientd.execution_log;
export import logstream = build.bazel.remote.logstream.v1;
export import longrunning = google.longrunning;
export import outputService = bazel_output_service;
export import outputServiceRev2 = bazel_output_service_rev2;
export import protobuf = google.protobuf;
export import re = build.bazel.remote.execution.v2;
export import resourceUsage = buildbarn.resourceusage;
export import rpc = google.rpc;
export import semver = build.bazel.semver;

/** A generated message class: it encodes `Fields` and decodes to `Message`. */
export interface MessageType<Fields, Message = Fields> {
  encode(fields: Fields): { finish(): Uint8Array };
  decode(bytes: Uint8Array): Message;
  getTypeUrl(): string;
}

export function asBuffer(bytes: Uint8Array): Buffer {
  return Buffer.isBuffer(bytes) ? bytes : Buffer.from(bytes.buffer, bytes.byteOffset, bytes.byteLength);
}

export function encode<Fields>(type: MessageType<Fields, unknown>, fields: NoInfer<Fields>): Buffer {
  return asBuffer(type.encode(fields).finish());
}

/** Unknown fields are kept, and come out again when the message is encoded. Byte fields alias `bytes`. */
export function decode<Message>(type: MessageType<never, Message>, bytes: Uint8Array): Message {
  try {
    return type.decode(bytes);
  } catch (cause) {
    const reason = StatusError.from(cause).message;
    throw invalidArgument(`not a valid ${typeName(type.getTypeUrl())} message: ${reason}`, { cause });
  }
}

export function pack<Fields>(type: MessageType<Fields, unknown>, fields: NoInfer<Fields>): protobuf.IAny {
  return { type_url: typeUrlOf(type), value: encode(type, fields) };
}

export function holds(type: MessageType<never, unknown>, any: protobuf.IAny | null | undefined): boolean {
  const url = any?.type_url ?? '';
  const expected = typeUrlOf(type);
  return url === expected || typeName(url) === typeName(expected);
}

export function unpack<Message>(
  type: MessageType<never, Message>,
  any: protobuf.IAny | null | undefined,
): Message {
  if (!holds(type, any)) {
    const found = any?.type_url ? quote(typeName(any.type_url)) : 'nothing';
    throw invalidArgument(`expected a ${typeName(type.getTypeUrl())}, but got ${found}`);
  }
  return decode(type, any?.value ?? new Uint8Array());
}

export function toStatusMessage(cause: unknown): rpc.IStatus {
  const error = StatusError.from(cause);
  return { code: error.code, message: error.message, details: [...error.details] };
}

/** The error that a `google.rpc.Status` reports, or nothing if it is OK. */
export function fromStatusMessage(status: rpc.IStatus | null | undefined): StatusError | undefined {
  if (!status?.code) return undefined;
  return new StatusError(toCode(status.code), status.message ?? '', { details: status.details ?? [] });
}

const typeUrls = new Map<object, string>();

/** The generated method builds its string anew, which shows when a call packs 100,000 messages. */
function typeUrlOf(type: MessageType<never, unknown>): string {
  let url = typeUrls.get(type);
  if (url === undefined) typeUrls.set(type, (url = type.getTypeUrl()));
  return url;
}

function typeName(typeUrl: string): string {
  return typeUrl.slice(typeUrl.lastIndexOf('/') + 1);
}
