import { keyName } from './key-name.js';
import { ANY_KEY } from './known-keys.js';
import { bare, nearest } from './nearest.js';

type Path = readonly string[];

/** bb_clientd's keys, with what takes the place of each. An empty text means that nothing needs to. */
const BB_CLIENTD_KEYS: Readonly<Record<string, string>> = {
  blobstore: 'clusters and cache.maxSize',
  schedulers: 'clusters',
  casBlocksSizeBytes: 'cache.maxSize',
  acBlocksSizeBytes: 'cache.maxSize',
  filePoolSizeBytes: 'cache.maxSize',
  filePool: 'cache.maxSize',
  grpcServers: 'grpc.listen',
  mountPath: 'mount.path',
  fuse: 'mount.driver and mount.allowOther',
  maximumFileSystemRetryDelay: 'mount.retryFor',
  outputPathPersistency: 'outputs.keepFor',
  authorizationHeader: 'clusters.NAME.headers',
  proxyURL: 'clusters.NAME.proxy',
  grpcClient: 'clusters.NAME',
  address: 'clusters.NAME.url',
  endpoint: 'clusters.NAME.url',
  global: 'log.level',
  averageCasBlobSizeBytes: '',
  averageAcBlobSizeBytes: '',
  casKeyLocationMapSizeBytes: '',
  acKeyLocationMapSizeBytes: '',
  directoryCache: '',
  maximumMessageSizeBytes: '',
  maximumTreeSizeBytes: '',
  nfsv4: '',
  useNFSv4: '',
  zstdPool: '',
};

/** Names a known key, with the user's own cluster where the fault is in one. */
function spell(known: Path, section: Path): string {
  const fill = (key: string, index: number): string =>
    key === ANY_KEY
      ? ((known[index - 1] === section[index - 1] ? section[index] : undefined) ?? 'NAME')
      : key;
  return keyName(known.map(fill));
}

function isIn(section: Path, known: Path): boolean {
  return (
    known.length === section.length + 1 &&
    section.every((key, index) => [key, ANY_KEY].includes(known[index] ?? ''))
  );
}

/** What to write in place of the unknown `key` of `section`. */
export function adviseOnKey(key: string, section: Path, known: readonly Path[]): string {
  const nameOf = (path: Path): string => path.at(-1) ?? '';
  const here = known.filter((path) => isIn(section, path)).map(nameOf);
  const named = (name: string): Path[] => known.filter((path) => bare(nameOf(path)) === bare(name));
  const elsewhere = (paths: readonly Path[]): string =>
    paths
      .toSorted((a, b) => a.length - b.length)
      .map((path) => spell(path, section))
      .join(' or ');

  const respelt = here.find((name) => bare(name) === bare(key));
  if (respelt) return `did you mean "${respelt}"?`;
  const dotted = known.find((path) => path.length > 1 && bare(path.join('.')) === bare(key));
  if (dotted)
    return `write it nested, as ${dotted.reduceRight((inner, name) => `{"${name}": ${inner}}`, '…')}`;
  const [, replacement] = Object.entries(BB_CLIENTD_KEYS).find(([name]) => bare(name) === bare(key)) ?? [];
  if (replacement === '') return "it is bb_clientd's, and clientd needs nothing in its place";
  if (replacement !== undefined) return `it is bb_clientd's; use ${replacement}`;
  if (named(key).length > 0) return `it belongs at ${elsewhere(named(key))}`;

  const slip = nearest(key, here);
  if (slip) return `did you mean "${slip}"?`;
  const farSlip = nearest(key, known.map(nameOf));
  const listing = `the keys here are ${here.filter((name) => name !== '$schema').join(', ')}`;
  return farSlip ? `${listing}; or did you mean ${elsewhere(named(farSlip))}?` : listing;
}
