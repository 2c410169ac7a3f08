/* The Python types over the plain C core. Every function here runs with the GIL, unless it lets go itself.
 *
 * A call into Python may let another thread close the handle, so each is followed by a fresh look at it.
 */
#pragma once

#define PY_SSIZE_T_CLEAN
#include <Python.h>
#include <signal.h>

#include "../merge.h"
#include "../wait.h"

/* Set once, by configure(). */
struct hooks {
    PyObject *closed_error, *damaged_error, *argument_error, *wrong_type_error, *timeout_error, *limit_error;
    PyObject *severities, *overrun_topic;
    PyObject *explain_payload; /* (occurrence, error or None): raises the error that names the sender */
    PyObject *data_name, *missed_name, *topic_name, *asyncio_name, *enum_value_name; /* interned */
    PyObject *unopened; /* why something is closed until its `open` */
};
extern struct hooks hooks;

/* The start of each internal object that a handle can stand for. */
#define CLOSABLE_HEAD \
    PyObject_HEAD     \
    PyObject *closed; /* why, or NULL while it is open */

typedef struct {
    CLOSABLE_HEAD
} Closable;

/* fork.c: true in a child until it has disowned what it inherited. Till then, nothing shared may be touched. */
extern bool has_forked;
bool notice_fork(void);

static inline bool fail_if_closed(void *object)
{
    if (unlikely(has_forked) && !notice_fork())
        return true;
    PyObject *closed = ((Closable *)object)->closed;
    if (unlikely(closed))
        PyErr_SetObject(hooks.closed_error, closed);
    return closed;
}

/* What users hold. It only passes calls on, so the library can tell when nobody can reach it any more. */
typedef struct {
    PyObject_HEAD
    PyObject *inner;
    PyObject *bus;     /* which counts as in use for as long as this does */
    PyObject *dropped; /* a list that gets `inner`, if this is dropped while that is open */
} Handle;

typedef struct File {
    PyObject_HEAD
    int number;
    bool is_for_locks;
    struct File *next;
} File;

/* Unmapped only when the last reference goes, so whoever holds one may use it without the GIL. */
typedef struct {
    PyObject_HEAD
    u8 *start;
    size_t size, ring_capacity;
    bool writable;
} Mapping;

typedef struct {
    PyObject_HEAD
    struct writer writer;
    Mapping *mapping, *bell;
    _Atomic u32 busy;    /* see fan_out.c */
    unsigned waiters[2]; /* those with small records, and those with large ones */
} Writer;

/* fan_out.c: how many threads have writers without the GIL, or wait for one. */
extern unsigned writers_in_demand;
/* Waits, with the GIL, until no other thread is writing. */
void writer_settle(Writer *writer);

typedef struct {
    PyObject_HEAD
    struct route route;
    PyObject *writers; /* a tuple that keeps them alive */
} Route;

/* What all occurrences of one publisher share, as seen by one subscription. */
typedef struct {
    PyObject_HEAD
    PyObject *topic, *source, *decode;
    u64 publisher_id, subscription_id;
    struct {
        unsigned long long stamp, publisher_id, seq, since;
    } covered; /* by the retained value that the subscription began with */
    u64 pool_size; /* and `slots`: of its pool, if it has one */
    u32 slots;
    u8 severity;
    bool typed;
} Origin;

typedef struct {
    PyObject_HEAD
    Origin *origin;
    PyObject *payload; /* bytes, or a Region */
    PyObject *data;
    u64 seq, stamp, missed;
    int64_t wall_ns;
    u8 flags;
} Occurrence;

typedef struct Reader {
    PyObject_HEAD
    struct input input;
    Mapping *mapping;
    u64 subscription_id;
    bool durable, typed, views;
    u64 torn[2]; /* the pools of the last copies whose slots were reused under them, until one of those succeeds */
    PyObject *sender, *decode, *covered, *origins;
    Origin *last_origin;

    /* Under drop_oldest. */
    bool owed;       /* something waited when the inbox's cutoff was set, and has yet to be handed out */
    unsigned lapped; /* copies in a row that the writer has overtaken */
    PyObject *spare; /* the last of those, whose pages make the next one quicker */

    /* If durable: see holds.c. */
    struct hold *holds, *last_hold;
    struct Reader *next_holding;
    u32 depth; /* 0 if no writer can be held up */
    u64 buffer;
} Reader;

#define LARGE_COPY 65536
/* Getting the GIL back can take a whole switch interval, so a shorter copy keeps it. */
#define COPY_WITHOUT_GIL (512 << 10)

#define reader_of(pointer) ((Reader *)((u8 *)(pointer) - offsetof(Reader, input)))

extern PyTypeObject FileType, MappingType, WriterType, RouteType, OriginType, OccurrenceType, ReaderType;
extern PyTypeObject ClosableType, EmitterType, InboxType, SectionType, DispatchType, WatchType, LeaveType;
extern PyTypeObject HandleType, PublisherType, SubscriptionType, CriticalSectionType, PoolWriterType, PoolReaderType;
extern PyMethodDef band_functions[];
extern PyMethodDef occurrence_functions[], guard_functions[], fork_functions[], encoding_functions[], array_functions[];
extern PyMethodDef pool_functions[];

#define METHOD(function) ((PyCFunction)(void (*)(void))(function))

static inline bool discard(PyObject *result)
{
    Py_XDECREF(result);
    return result != NULL;
}

/* Every signal but those that a fault raises, which must reach the thread that caused it. */
static inline void fill_harmless_signals(sigset_t *signals)
{
    sigfillset(signals);
    sigdelset(signals, SIGSEGV);
    sigdelset(signals, SIGBUS);
    sigdelset(signals, SIGFPE);
    sigdelset(signals, SIGILL);
}

/* Gives other threads the GIL for a moment. */
static inline void let_others_run(void)
{
    Py_BEGIN_ALLOW_THREADS
    Py_END_ALLOW_THREADS
}

/* For something of this process's that soon ends by itself. */
static inline void let_others_finish(void)
{
    Py_BEGIN_ALLOW_THREADS
    usleep(50);
    Py_END_ALLOW_THREADS
}

static inline PyThreadState *leave_gil_for(u64 copy_size)
{
    return unlikely(copy_size >= COPY_WITHOUT_GIL) ? PyEval_SaveThread() : NULL;
}

static inline void regain_gil(PyThreadState *thread)
{
    if (unlikely(thread))
        PyEval_RestoreThread(thread);
}

/* Each sets an error and returns NULL or false on failure. */
void *mapping_as(Mapping *mapping, size_t size, bool to_write);
bool mapping_as_ring(Mapping *mapping, struct ring *ring);
bool parse_timeout(PyObject *timeout, u64 *ns);
/* Matches a vectorcall's arguments to `count` optional parameters; `values` keeps its defaults. */
bool parse_arguments(const char *function, const char *const *names, Py_ssize_t count, PyObject *const *args,
                     Py_ssize_t nargs, PyObject *kwnames, PyObject **values);
/* Makes `*bytes` unshared bytes of that size, with any content. On failure it is NULL. */
bool reuse_bytes(PyObject **bytes, size_t size);
/* Call last in `open`. It fails if that was called before. */
bool mark_open(void *closable);
bool handle_init(Handle *handle, PyObject *args, PyTypeObject *inner_type);
PyObject *handle_new(PyTypeObject *type, PyObject *args, PyTypeObject *inner_type);
void handle_dealloc(Handle *handle);
bool guard_init(void);
PyObject *run_guarded_here(PyObject *work);

/* For a forked child. */
void guard_reset(void);
void close_lock_files(void);
void regions_before_fork(void);
void regions_after_fork(bool in_child);

Origin *origin_new(const struct record *record, const u8 *names, PyObject *decode);
/* Steals both references. */
Occurrence *occurrence_new(Origin *origin, const struct record *record, PyObject *payload);
/* These two give NULL with no error set if the record is no longer there. The origin is borrowed. */
Origin *reader_origin(Reader *reader, const struct item *item);
Occurrence *reader_copy(Reader *reader, const struct item *item);
/* Moves past the item, given its copy. NULL with no error set: it was skipped, or has to be tried again. */
Occurrence *reader_take(Reader *reader, enum peek kind, struct item *item, Occurrence *copied, Occurrence **following);
void reader_raise_damaged(Reader *reader);
PyObject *raise_damaged_bell(void);

static inline const u8 *payload_in(const struct item *item)
{
    return (const u8 *)(item->place + 1) + record_names_size(&item->record);
}

/* Picks up where the ring's last reader stopped. */
static inline void reader_begin(Reader *self)
{
    reader_open(&self->input.reader, self->input.reader.ring, self->input.reader.drop_oldest);
}
