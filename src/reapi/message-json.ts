import { fileURLToPath } from 'node:url';
import protojson from 'protobufjs/ext/protojson.js';
import protobufjs from 'protobufjs';
import { StatusError, invalidArgument } from '../base/status-error.js';
import { type protobuf, asBuffer, decode, encode, re } from './messages.js';

const PROTO_FILE = fileURLToPath(new URL('../../protos/remote_execution.proto', import.meta.url));

let schema: protobufjs.Root | undefined;

/** The generated classes carry no field types, so the schema is parsed, when it is first needed. */
function typeNamed(name: string): protobufjs.Type {
  if (!schema) {
    schema = protobufjs.loadSync(PROTO_FILE);
    schema.resolveAll();
  }
  return schema.lookupType(name);
}

/** An encoded message in the JSON mapping of proto3, indented. */
export function messageJson(name: 'Action' | 'Command' | 'Directory' | 'Tree', bytes: Uint8Array): string {
  return format(toJson(`build.bazel.remote.execution.v2.${name}`, bytes));
}

/** Workers attach messages of their own. The mapping has no form for one of unknown type, so it stays base64. */
export function resultJson(bytes: Uint8Array): string {
  const result = decode(re.ActionResult, bytes);
  const attached = result.executionMetadata?.auxiliaryMetadata?.splice(0) ?? [];
  const json = toJson('build.bazel.remote.execution.v2.ActionResult', encode(re.ActionResult, result));
  if (attached.length === 0) return format(json);
  const executionMetadata = {
    ...(json.executionMetadata as object),
    auxiliaryMetadata: attached.map(anyJson),
  };
  return format({ ...json, executionMetadata });
}

export function parseResultJson(text: string): re.ActionResult {
  const type = typeNamed('build.bazel.remote.execution.v2.ActionResult');
  try {
    return decode(re.ActionResult, type.encode(protojson.fromJson(type, JSON.parse(text))).finish());
  } catch (cause) {
    throw invalidArgument(`not a valid ActionResult in JSON: ${StatusError.from(cause).message}`, { cause });
  }
}

function anyJson(any: protobuf.IAny): object {
  try {
    return protojson.toJson(typeNamed('google.protobuf.Any'), any) as object;
  } catch {
    return { '@type': any.type_url, value: asBuffer(any.value ?? new Uint8Array()).toString('base64') };
  }
}

function toJson(name: string, bytes: Uint8Array): Record<string, unknown> {
  const type = typeNamed(name);
  try {
    return protojson.toJson(type, type.decode(bytes)) as Record<string, unknown>;
  } catch (cause) {
    throw invalidArgument(`not a valid ${name} message: ${StatusError.from(cause).message}`, { cause });
  }
}

function format(json: object): string {
  return `${JSON.stringify(json, undefined, 2)}\n`;
}
