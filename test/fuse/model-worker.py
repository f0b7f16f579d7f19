"""Applies random operations to the mount and to a plain folder, for model.test.js.

It asks the test, over a socket, for what only the test can do: calls to the Output Service, and restarts.
"""
import contextlib
import ctypes
import errno
import hashlib
import json
import mmap
import os
import random
import shutil
import socket
import stat
import sys
import time

NAMES = ['a', 'b', 'c', 'd', 'e', 'f', 'é g', 'n' * 255]
OFFSETS = [0, 0, 1, 100, 4095, 4096, 4097, 20_000, 140_000]
LENGTHS = [0, 1, 7, 100, 4096, 5000, 20_000]
# The owner can always read, or the two sides could not be compared.
FILE_MODES = [0o644, 0o644, 0o600, 0o755, 0o666, 0o444, 0o4755, 0o2755, 0o2644]
FOLDER_MODES = [0o755, 0o755, 0o700, 0o777, 0o1777, 0o2755, 0o555]
TIMES_NS = [0, 1, 999_999_999, -1_500_000_001, 10**18 + 123_456_789, 2**31 * 10**9 - 1]
RENAME_FLAGS = {'replace': 0, 'no-replace': 1, 'exchange': 2}
ALLOCATE_FLAGS = {'grow': 0, 'keep size': 1, 'punch': 3}
BLOB_KINDS = ['file', 'executable']
AT_FDCWD = -100
HANDLES = 4
STARTED_NS = time.time_ns()

libc = ctypes.CDLL(None, use_errno=True)
connection = socket.socket(socket.AF_UNIX)
connection.connect(sys.argv[1])
channel = connection.makefile('rw', encoding='utf8')


def ask(call, **fields):
    print(json.dumps({'call': call, **fields}), file=channel, flush=True)
    return json.loads(channel.readline())


class Difference(Exception):
    pass


def outcome(action, *args):
    try:
        return action(*args)
    except OSError as error:
        return errno.errorcode[error.errno]


def summary(data):
    return len(data), hashlib.sha256(data).hexdigest()


def noise(seed, length):
    return random.Random(seed).randbytes(length)


def describe(status):
    is_folder = stat.S_ISDIR(status.st_mode)
    # A time that a clock gave differs between the sides. That a clock gave it must not.
    is_recent = STARTED_NS - 60 * 10**9 < status.st_mtime_ns < time.time_ns() + 60 * 10**9
    # The kernel does not tell FUSE of a write to a FIFO.
    is_recent = is_recent or stat.S_ISFIFO(status.st_mode)
    return {
        'mode': oct(status.st_mode),
        'links': status.st_nlink,
        'owner': (status.st_uid, status.st_gid),
        'size': None if is_folder else status.st_size,
        'mtime': 'recent' if is_recent else status.st_mtime_ns,
    }


def walk(root, prefix=''):
    for entry in sorted(os.scandir(f'{root}/{prefix}'), key=lambda entry: entry.name):
        yield prefix + entry.name, entry
        if entry.is_dir(follow_symlinks=False):
            yield from walk(root, f'{prefix}{entry.name}/')


class Side:
    """One folder and the files open in it. Each public method is an operation."""

    def __init__(self, root):
        self.root = root
        self.handles = {}
        os.makedirs(root)

    def _at(self, path):
        return f'{self.root}/{path}'

    @contextlib.contextmanager
    def _opened(self, path, flags, mode=0o644):
        fd = os.open(self._at(path), flags | os.O_NONBLOCK, mode)
        try:
            yield fd
        finally:
            os.close(fd)

    def put(self, path, flag, mode, seed, length):
        with self._opened(path, os.O_RDWR | os.O_CREAT | getattr(os, flag), mode) as fd:
            return os.write(fd, noise(seed, length))

    def cat(self, path):
        with self._opened(path, os.O_RDONLY) as fd:
            return summary(os.pread(fd, 1 << 24, 0))

    def open(self, slot, path, flags):
        fd = os.open(self._at(path), sum(getattr(os, flag) for flag in flags) | os.O_NONBLOCK, 0o644)
        self.close(slot)
        self.handles[slot] = fd

    def close(self, slot):
        if slot in self.handles:
            os.close(self.handles.pop(slot))

    def pwrite(self, slot, offset, seed, length):
        return os.pwrite(self.handles[slot], noise(seed, length), offset)

    def pread(self, slot, offset, length):
        return summary(os.pread(self.handles[slot], length, offset))

    def ftruncate(self, slot, size):
        os.ftruncate(self.handles[slot], size)

    def fallocate(self, slot, form, offset, length):
        span = ctypes.c_int64(offset), ctypes.c_int64(length)
        if libc.fallocate64(self.handles[slot], ALLOCATE_FLAGS[form], *span) != 0:
            raise OSError(ctypes.get_errno(), 'fallocate')

    def fsync(self, slot):
        os.fsync(self.handles[slot])

    def fstat(self, slot):
        return describe(os.fstat(self.handles[slot]))

    def map_write(self, slot, offset, seed, length, flush):
        status = os.fstat(self.handles[slot])
        if not stat.S_ISREG(status.st_mode) or status.st_size == 0:
            return 'nothing to map'
        start = offset % status.st_size
        data = noise(seed, min(length + 1, status.st_size - start))
        with mmap.mmap(self.handles[slot], 0) as mapping:
            mapping[start:start + len(data)] = data
            if flush:
                mapping.flush()
            return summary(mapping[:])

    def truncate(self, path, size):
        os.truncate(self._at(path), size)

    def mkdir(self, path, mode):
        os.mkdir(self._at(path), mode)

    def mkfifo(self, path):
        os.mkfifo(self._at(path))
        with self._opened(path, os.O_RDWR) as fd:
            os.write(fd, b'through')
            return os.read(fd, 100)

    def rmdir(self, path):
        os.rmdir(self._at(path))

    def unlink(self, path):
        os.unlink(self._at(path))

    def rename(self, old, new, form):
        paths = [os.fsencode(self._at(path)) for path in (old, new)]
        if libc.renameat2(AT_FDCWD, paths[0], AT_FDCWD, paths[1], RENAME_FLAGS[form]) != 0:
            raise OSError(ctypes.get_errno(), 'renameat2')

    def link(self, old, new):
        os.link(self._at(old), self._at(new), follow_symlinks=False)

    def symlink(self, target, path):
        os.symlink(target, self._at(path))

    def readlink(self, path):
        return os.readlink(self._at(path))

    def chmod(self, path, file_mode, folder_mode):
        os.chmod(self._at(path), folder_mode if os.path.isdir(self._at(path)) else file_mode)

    def utimens(self, path, times):
        os.utime(self._at(path), follow_symlinks=False, **({'ns': times} if times else {}))
        return times and os.lstat(self._at(path)).st_atime_ns

    def lstat(self, path):
        return describe(os.lstat(self._at(path)))

    def listdir(self, path):
        return sorted(os.listdir(self._at(path)))

    def link_counts(self):
        named = [entry.stat(follow_symlinks=False).st_nlink for _, entry in walk(self.root)]
        return named + [os.fstat(fd).st_nlink for _, fd in sorted(self.handles.items())]

    def snapshot(self):
        found = {'.': self.lstat('.')}
        first_names = {}
        for path, entry in walk(self.root):
            status = os.lstat(entry.path)
            found[path] = {
                **describe(status),
                'same as': first_names.setdefault(status.st_ino, path),
                'listed rightly': entry.inode() == status.st_ino,
                'target': entry.is_symlink() and self.readlink(path),
                'bytes': entry.is_file(follow_symlinks=False) and outcome(self.cat, path),
            }
        for slot in self.handles:
            found[f'handle {slot}'] = self.fstat(slot), outcome(self.pread, slot, 0, 1 << 24)
        return found


class MountSide(Side):
    def link_blob(self, kind, blob, path):
        os.link(cas_path(kind, blob), self._at(path))

    def stage(self, path, blob):
        ask('stage', path=f'{os.path.basename(self.root)}/{path}', blob=blob)

    def finalize(self, path, size, sha256):
        ask('finalize', path=f'{os.path.basename(self.root)}/{path}', size=size, hash=sha256)

    def digest(self, path):
        """Bazel may be given no digest, but never a wrong one."""
        return ask('digest', path=f'{os.path.basename(self.root)}/{path}')


class PlainSide(Side):
    """Gets a copy where the mount gets a lazy file."""

    def link_blob(self, kind, blob, path):
        copy = f'{self.root}.copy'
        original = setup['originals'][kind]
        self._copy(blob, copy, stat.S_IMODE(original.st_mode))
        os.utime(copy, ns=(original.st_atime_ns, original.st_mtime_ns))
        try:
            os.link(copy, self._at(path))
        finally:
            os.unlink(copy)

    def stage(self, path, blob):
        *folders, name = path.split('/')
        parent = self.root
        for folder in folders:
            if os.path.islink(f'{parent}/{folder}') or not os.path.isdir(f'{parent}/{folder}'):
                with self._vacated(parent, folder) as place:
                    os.mkdir(place, 0o755)
            parent = f'{parent}/{folder}'
        with self._vacated(parent, name) as place:
            if blob != 'tree':
                self._copy(blob, place, 0o555)
                return
            os.makedirs(f'{place}/b', 0o755)
            self._copy(1, f'{place}/a', 0o444)
            self._copy(2, f'{place}/b/c', 0o555)
            os.symlink('b/c', f'{place}/d')

    def finalize(self, path, size, sha256):
        pass

    def _copy(self, blob, path, mode):
        shutil.copyfile(f'{setup["blobFolder"]}/{setup["blobs"][blob]}', path)
        os.chmod(path, mode)

    @contextlib.contextmanager
    def _vacated(self, parent, name):
        """Staging heeds no permission."""
        mode = os.stat(parent).st_mode
        os.chmod(parent, mode | 0o700)
        remove(f'{parent}/{name}')
        yield f'{parent}/{name}'
        os.chmod(parent, mode)


def remove(path):
    if os.path.isdir(path) and not os.path.islink(path):
        mode = os.stat(path).st_mode
        fd = os.open(path, os.O_RDONLY)
        os.fchmod(fd, 0o700)
        for name in os.listdir(path):
            remove(f'{path}/{name}')
        os.rmdir(path)
        # It may be open as a handle.
        os.fchmod(fd, mode)
        os.close(fd)
    elif os.path.lexists(path):
        os.unlink(path)


def cas_path(kind, blob):
    return f'{setup["mount"]}/cas/blobs/{kind}/{setup["blobs"][blob]}'


class Sequence:
    """Its steps follow from its seed alone. Even seeds run in an output path, odd ones in scratch/."""

    def __init__(self, seed, output_path):
        self.seed = seed
        self.random = random.Random(seed)
        self.is_output = seed % 2 == 0
        self.mount = MountSide(f'{output_path if self.is_output else setup["mount"] + "/scratch"}/{seed}')
        self.plain = PlainSide(f'{setup["plain"]}/{seed}')
        self.steps = []

    def choose(self):
        pick, chance = self.random.choice, self.random.random
        entries = list(walk(self.plain.root))
        paths = [path for path, _ in entries]
        folders = [path for path, entry in entries if entry.is_dir(follow_symlinks=False)]
        files = [path for path, entry in entries if entry.is_file(follow_symlinks=False)]

        def new():
            parents = paths if chance() < 0.08 else folders
            name = 'n' * 256 if chance() < 0.01 else pick(NAMES)
            return pick([''] + [f'{path}/' for path in parents if len(path) < 1500]) + name

        def old(likely=paths):
            among = likely if chance() < 0.85 else paths
            return pick(among) if among and chance() < 0.95 else new()

        def either():
            return old() if chance() < 0.5 else new()

        def data():
            return self.random.randrange(1 << 30), pick(LENGTHS)

        def blob():
            return self.random.randrange(len(setup['blobs']))

        def open_flags():
            access = pick(['O_RDWR', 'O_RDWR', 'O_RDWR', 'O_WRONLY', 'O_RDONLY'])
            return [access] + [flag for flag in ('O_CREAT', 'O_APPEND', 'O_TRUNC') if chance() < 0.15]

        def stageable():
            return either().replace('n' * 256, 'a')

        def with_digest(path):
            return path, *self.plain.cat(path)

        table = [
            (7, 'put', lambda: (new(), pick(['O_EXCL', 'O_TRUNC']), pick(FILE_MODES), *data())),
            (5, 'put', lambda: (old(files), pick(['O_APPEND', 'O_TRUNC', 'O_NOFOLLOW']), 0o644, *data())),
            (4, 'cat', lambda: (old(files),)),
            (7, 'open', lambda: (self.random.randrange(HANDLES), old(files), open_flags())),
            (3, 'truncate', lambda: (old(files), pick(OFFSETS))),
            (5, 'mkdir', lambda: (new(), pick(FOLDER_MODES))),
            (1, 'mkfifo', lambda: (new(),)),
            (3, 'rmdir', lambda: (old(folders),)),
            (5, 'unlink', lambda: (old(files),)),
            (10, 'rename', lambda: (old(), either(), pick(['replace', *RENAME_FLAGS]))),
            (4, 'link', lambda: (old(files), new())),
            # No target has `..` or starts with `/`, so none leads out of the folder.
            (2, 'symlink', lambda: (either(), new())),
            (1, 'readlink', lambda: (old(),)),
            (5, 'chmod', lambda: (old(), pick(FILE_MODES), pick(FOLDER_MODES))),
            (4, 'utimens', lambda: (old(), (pick(TIMES_NS), pick(TIMES_NS)) if chance() < 0.9 else None)),
            (4, 'lstat', lambda: (old(),)),
            (3, 'listdir', lambda: (old(folders) if chance() < 0.6 else '.',)),
            (4, 'link_blob', lambda: (pick(BLOB_KINDS), blob(), new())),
        ]
        if self.plain.handles:
            slot = pick(sorted(self.plain.handles))
            table += [
                (7, 'pwrite', lambda: (slot, pick(OFFSETS), *data())),
                (4, 'pread', lambda: (slot, pick(OFFSETS), pick(LENGTHS))),
                (3, 'ftruncate', lambda: (slot, pick(OFFSETS))),
                (4, 'map_write', lambda: (slot, pick(OFFSETS), *data(), chance() < 0.1)),
                (2, 'fallocate', lambda: (slot, pick([*ALLOCATE_FLAGS]), pick(OFFSETS), pick(LENGTHS))),
                (2, 'fstat', lambda: (slot,)),
                (0.3, 'fsync', lambda: (slot,)),
                (1, 'close', lambda: (slot,)),
            ]
        if self.is_output:
            table.append((2, 'stage', lambda: (stageable(), blob() if chance() < 0.85 else 'tree')))
        if self.is_output and files:
            table.append((3, 'finalize', lambda: with_digest(pick(files))))
            table.append((1, 'digest', lambda: (pick(files),)))
        [(_, name, arguments)] = self.random.choices(table, [weight for weight, _, _ in table])
        return name, arguments()

    def step(self):
        name, args = self.choose()
        self.steps.append(f'{name}{args}'.replace('n' * 255, '<255 n>'))
        actual = outcome(getattr(self.mount, name), *args)
        if name == 'digest':
            expected = actual and list(self.plain.cat(*args))
        else:
            expected = outcome(getattr(self.plain, name), *args)
        self.steps[-1] += f' -> {expected}'
        if actual != expected:
            raise Difference(f'the mount gave {actual}, the plain folder {expected}')
        is_error = isinstance(expected, str) and hasattr(errno, expected)
        key = expected if is_error else name
        counts[key] = counts.get(key, 0) + 1
        if name == 'stage':
            self.await_reaper()

    def await_reaper(self):
        """A folder that was staged over is emptied in the background, and its files lose their links then."""
        deadline = time.monotonic() + 10
        expected = self.plain.link_counts()
        while outcome(self.mount.link_counts) != expected:
            if time.monotonic() > deadline:
                return self.compare()
            time.sleep(0.01)

    def compare(self):
        actual, expected = self.mount.snapshot(), self.plain.snapshot()
        for path in sorted({*actual, *expected}):
            if actual.get(path) != expected.get(path):
                raise Difference(f'at {path}\n  mount: {actual.get(path)}\n  plain: {expected.get(path)}')

    def advance(self, steps):
        for _ in range(steps):
            self.step()
        self.compare()

    def after_restart(self, how):
        self.steps.append(how)
        for side in (self.mount, self.plain):
            for slot in list(side.handles):
                outcome(side.close, slot)
        self.compare()


def each(sequences, action, *args):
    for sequence in sequences:
        ask('progress', seed=sequence.seed)
        try:
            action(sequence, *args)
        except (Difference, OSError) as problem:
            ask('fail', seed=sequence.seed, steps=sequence.steps, problem=str(problem))
            sys.exit(1)


os.umask(0o022)
counts = {}
setup = ask('setup')
setup['originals'] = {kind: os.stat(cas_path(kind, 1)) for kind in BLOB_KINDS}
while group := ask('group'):
    sequences = [Sequence(seed, group['outputPath']) for seed in group['seeds']]
    for stretch in setup['stretches']:
        each(sequences, Sequence.advance, stretch['steps'])
        # With the handles still open, some of them on files that have no name.
        ask('restart', kill=stretch['kill'])
        each(sequences, Sequence.after_restart, 'kill -9' if stretch['kill'] else 'restart')
    for sequence in sequences:
        remove(sequence.plain.root)
print(json.dumps(counts))
