"""Programs that use the mount while its daemon is killed. Any error or wrong byte ends them with a trace.

Arguments: the mount, a plain folder, a folder in cas/ whose files are named for their SHA-256, an output path, a seed.
On SIGTERM they print their counts and the longest wait, as JSON.
"""
import ctypes, hashlib, json, mmap, os, random, signal, sys, threading, time, traceback

mount, plain, blobs, outputs, seed = sys.argv[1:]
stopping = threading.Event()
counts = {'changes': 0, 'reads': 0, 'listings': 0, 'longestMs': 0}
libc = ctypes.CDLL(None, use_errno=True)
AT_FDCWD, RENAME_EXCHANGE = -100, 2


def uncached(fd):
    os.posix_fadvise(fd, 0, 0, os.POSIX_FADV_DONTNEED)
    return os.pread(fd, 1 << 24, 0)


def read(path, folder=None):
    fd = os.open(path, os.O_RDONLY, dir_fd=folder)
    try:
        return uncached(fd)
    finally:
        os.close(fd)


def write(path, flags, data):
    fd = os.open(path, os.O_WRONLY | os.O_NOFOLLOW | flags, 0o644)
    try:
        return os.write(fd, data) if os.fstat(fd).st_size < 200_000 else os.ftruncate(fd, 10)
    finally:
        os.close(fd)


def exchange(a, b):
    if libc.renameat2(AT_FDCWD, a.encode(), AT_FDCWD, b.encode(), RENAME_EXCHANGE):
        raise OSError(ctypes.get_errno(), 'renameat2')


def outcome(operation, *args):
    try:
        return operation(*args)
    except OSError as error:
        return error.errno, None


def changer(name):
    """Does the same in scratch/ and in a plain folder, and expects the same outcome."""
    chance = random.Random(seed + name)
    roots = [f'{mount}/scratch/{name}', f'{plain}/{name}']
    for root in roots:
        os.mkdir(root)
    operations = [
        lambda a, b, data: write(a, os.O_CREAT | os.O_EXCL, data),
        lambda a, b, data: write(a, os.O_CREAT | os.O_APPEND, data),
        lambda a, b, data: write(a, os.O_TRUNC, data),
        lambda a, b, data: os.mkdir(a),
        lambda a, b, data: os.rmdir(a),
        lambda a, b, data: os.unlink(a),
        lambda a, b, data: os.unlink(b),
        lambda a, b, data: os.rename(a, b),
        lambda a, b, data: exchange(a, b),
        lambda a, b, data: os.link(a, b, follow_symlinks=False),
        lambda a, b, data: os.symlink('nowhere', a),
        lambda a, b, data: read(a),
        lambda a, b, data: sorted(os.listdir(a)),
    ]
    while True:
        a, b = ['/'.join(chance.choices('abcde', k=chance.choice([1, 1, 2]))) for _ in range(2)]
        index, data = chance.randrange(len(operations)), chance.randbytes(chance.choice([1, 500, 30_000]))
        got, expected = [outcome(operations[index], f'{root}/{a}', f'{root}/{b}', data) for root in roots]
        assert got == expected, f'operation {index} on {a} and {b}: {got!r:.80}, not {expected!r:.80}'
        yield 'changes'


def holder():
    """Keeps writing to a mapping of a file that has no name."""
    fd = os.open(f'{mount}/scratch/unlinked', os.O_RDWR | os.O_CREAT)
    os.unlink(f'{mount}/scratch/unlinked')
    os.ftruncate(fd, 8192)
    while True:
        data = os.urandom(8192)
        with mmap.mmap(fd, 8192) as mapping:
            mapping[:] = data
        assert uncached(fd) == data
        time.sleep(0.01)
        yield 'changes'


def reader():
    chance = random.Random(seed)
    folder = os.open(blobs, os.O_RDONLY)
    names = os.listdir(folder)
    while True:
        name = chance.choice(names)
        assert hashlib.sha256(read(name, folder)).hexdigest() == name
        time.sleep(0.005)
        yield 'reads'


def lister():
    """Holds the lock of a folder that is being staged into, so that notifications wait behind its requests."""
    while True:
        os.listdir(outputs)
        assert outcome(os.lstat, f'{outputs}/{random.random()}') == (2, None)
        time.sleep(0.002)
        yield 'listings'


def keep_running(steps):
    try:
        while not stopping.is_set():
            start = time.monotonic()
            counts[next(steps)] += 1
            counts['longestMs'] = max(counts['longestMs'], round(1000 * (time.monotonic() - start)))
    except BaseException:
        traceback.print_exc()
        os._exit(1)


signal.signal(signal.SIGTERM, lambda *_: stopping.set())
programs = [changer('one'), changer('two'), holder(), reader(), lister()]
threads = [threading.Thread(target=keep_running, args=[steps]) for steps in programs]
for thread in threads:
    thread.start()
print('started', file=sys.stderr, flush=True)
for thread in threads:
    thread.join()
print(json.dumps(counts))
