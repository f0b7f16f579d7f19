// Two Buildbarn clusters, each behind its bb_storage frontend. Save as ~/.config/clientd/clientd.jsonnet.
// --remote_instance_name=prod/main reaches the instance "main" of the first.
local cluster(host) = {
  url: 'grpcs://' + host,
  // Read again whenever it changes.
  headers: { authorization: { file: '~/.config/clientd/token', prefix: 'Bearer ' } },
};

(import 'clientd_defaults.jsonnet') + {
  clusters+: {
    prod: cluster('buildbarn.example.com'),
    staging: cluster('buildbarn-staging.example.com'),
  },
  cache+: { maxSize: '100GiB' },
}
