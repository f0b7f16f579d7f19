/** The header in which a client says which invocation, target and action a call is for. */
export const REQUEST_METADATA = 'build.bazel.remote.execution.v2.requestmetadata-bin';
