/* Inbox: one doorbell, and the rings of the subscriptions behind it.
 *
 * Rings are touched only with the GIL, and the bell alone without it. So threads may share an inbox,
 * and rings may come and go while one of them waits.
 */
#pragma once

#include "payload.h"

typedef struct {
    PyObject_HEAD
    struct pool pool;
    u64 size, stride, pool_size, holder;
    File *locks;
    u32 *pins; /* for each slot, the regions over it */
} PoolReader;

typedef struct {
    CLOSABLE_HEAD
    struct merge merge;
    struct waiter waiter;
    Mapping *registry, *bell;
    u32 bell_id;
    Occurrence *following; /* taken together with the overrun that was handed out last */
    u64 cutoff;            /* nothing stamped later is handed out */
    int blocked_threads;
    int ready_file; /* an eventfd that is readable while something waits; -1 until asked for */
    bool ready_shown;
    bool interrupted;
    bool inherited;     /* across a fork: iterating raises, where a close would just end it */
    bool deserted;      /* its handle was dropped */
    bool shuns_signals; /* while it waits, so that they go to the program's own threads */

    PyObject *pools; /* the participant's: by id, a PoolReader, or None for one that has gone */
    u64 unopened_pool;
    bool is_copying; /* without the GIL */

    PyThreadState *receiver; /* only to compare with: the last thread that received */
    bool shared;             /* another did before it */

    bool durable;    /* some subscription is, so it matters who receives */
    Reader *holding; /* the readers that have holds */
    PyObject *taker; /* if set, whoever receives counts as this */
    PyObject *last_threads_taker;
    u64 last_thread;
    int last_depth;
} Inbox;

/* receive.c */
PyObject *inbox_receive(Inbox *self, PyObject *const *args, Py_ssize_t nargs, PyObject *kwnames);
PyObject *inbox_poll(Inbox *self, PyObject *taker);
PyObject *inbox_show_readiness(Inbox *self, PyObject *ignored);
PyObject *inbox_watch(Inbox *self, PyObject *ignored);

/* sample.c */
PyObject *inbox_sample(Inbox *self, PyObject *newest);

/* fetch.c */
#define SMALLEST_FETCHED 2048

static inline bool needs_fetching(const struct record *record)
{
    return record->flags & RECORD_POOLED || record->payload_size >= (record->flags & RECORD_RAW ? LARGE_COPY : SMALLEST_FETCHED);
}

enum fetched {
    FETCH_DONE,
    FETCH_OVERTAKEN, /* the record is no longer there */
    FETCH_GONE,      /* it is, but its slot has been reused */
    FETCH_UNOPENED,  /* `unopened_pool` has to be opened first */
    FETCH_AGAIN,     /* after an error, or a change to the inbox; the reader may no longer exist */
};

enum fetched fetch(Inbox *inbox, Reader *reader, const struct item *item, Occurrence **copied);
/* Moves past the refs at the reader's front whose slots have been reused, and counts them. */
u64 fetch_skip_gone(const Inbox *inbox, Reader *reader);

/* pool_reader.c */
u8 *pool_reader_slot(const PoolReader *pool, u32 slot);
/* NULL with no error set if it is refused. */
Region *pool_reader_pin(PoolReader *pool, const struct slot_ref *ref);

/* inbox.c */
bool inbox_add_reader(Inbox *self, Reader *reader);
void inbox_desert(Inbox *self);

/* holds.c */
/* Notes that `taker` has all that the reader has handed out since it stood at `before`. */
bool hold(Inbox *self, Reader *reader, PyObject *taker, const struct reader *before);
/* Ends the taker's holds as handled. Returns whether others have some that may need looking at. */
bool holds_acknowledge(Inbox *self, PyObject *taker);
/* Ends the reader's holds, and leaves what they stood for in its ring. */
bool holds_keep_a_sender_waiting(const Inbox *self);
void holds_forget(Inbox *self, Reader *reader);
PyObject *inbox_acknowledge(Inbox *self, PyObject *taker);
PyObject *inbox_give_back(Inbox *self, PyObject *taker);
PyObject *inbox_acknowledge_deserted(Inbox *self, PyObject *taker);
PyObject *inbox_hold_in_the_way(Inbox *self, PyObject *args);
PyObject *inbox_abandon(Inbox *self, PyObject *taker);
PyObject *inbox_takers(Inbox *self, PyObject *ignored);
PyObject *inbox_overdue_hold(Inbox *self, PyObject *ignored);
PyObject *inbox_copy_hold(Inbox *self, PyObject *args);
PyObject *inbox_move_hold(Inbox *self, PyObject *args);
