/* Emitter: the working part of a publisher. */
#pragma once

#include "payload.h"

#include "../retained.h"

/* Beyond pool_size, for what surrounds a payload's arrays. */
#define HEADROOM 4096
#define MAX_POOL_SIZE (1u << 30)

struct slot {
    u8 *start; /* NULL while it has to be mapped anew */
    enum { SLOT_IDLE, SLOT_FILLING, SLOT_LENT, SLOT_SENDING } state;
    struct slot_ref ref; /* and `raw`: while it is being sent */
    bool raw;
    PyObject *borrower;    /* while it is lent; once only this refers to it, nobody is left to end the loan */
    Region *loan; /* its last, for as long as the user has any of that */
    Route *route; /* where its ref went, if any of those rings is waited for */
    u64 *through; /* for each of them, the index after the ref */
};

typedef struct {
    PyObject_HEAD
    struct pool pool;
    PyObject *file;
    Mapping *header;
    u64 id, pool_size, stride, serial;
    struct slot *slots;
    u32 *order; /* the one to be used next comes first */
    bool is_reserving;
} PoolWriter;

typedef struct {
    CLOSABLE_HEAD
    Route *route;
    const _Atomic u64 *generation;
    u64 routed, wanted; /* the route's generation, and the one that it must reach before the next write */
    struct patience patience;
    struct record last;
    _Atomic u64 *counter;
    u64 max_payload;
    PyObject *names, *declared, *encode_declared;
    Mapping *registry, *store;
    struct retained retained;
    bool is_storing;     /* a large retained value, without the GIL */
    PyObject *unsent;    /* the payload of `last`, retained but yet to be written to the route */
    PoolWriter *pool;
} Emitter;

/* One publish's waits for readers. */
struct waiting {
    struct patience patience;
    u64 since;
};

/* publish.c. Those that return an int give 1 if every ring took it, 0 if not, and -1 on error. */
PyObject *emitter_publish(Emitter *self, PyObject *const *args, Py_ssize_t nargs, PyObject *kwnames);
PyObject *emitter_publish_encoded(Emitter *self, PyObject *args);
PyObject *emitter_report_missed(Emitter *self, PyObject *count);
PyObject *emitter_clear(Emitter *self, PyObject *ignored);
void emitter_send_stored(Emitter *self);
/* The second must follow the first with the GIL held in between. */
bool emitter_prepare_ref(Emitter *self, struct waiting *waiting);
int emitter_write_ref(Emitter *self, const struct slot_ref *ref, bool raw);
/* For room for `size` bytes, or else until the reader has handled all before `through`. */
bool emitter_wait(Emitter *self, Writer *writer, u64 size, u64 through, struct waiting *waiting);

static inline PyObject *as_result(int accepted)
{
    return accepted < 0 ? NULL : Py_NewRef(accepted ? Py_True : Py_False);
}

/* fan_out.c */
/* False if the route's writers are free, and this publish may have them. Else it has let go of the GIL. */
bool route_wait_for_turn(const Route *route, bool is_large, bool has_waited);
void route_settle(const Route *route);
bool route_offer_without_gil(Route *route, const struct message *message);

/* pooled.c */
/* Checks their sizes, and has the first that a pool meets decide its own. */
bool pool_admit(Emitter *self, const struct payload *payloads, size_t count);
int pool_publish(Emitter *self, const struct payload *payload);
PyObject *emitter_reserve_pool(Emitter *self, PyObject *pool_size);
PyObject *emitter_lend(Emitter *self, PyObject *args);
PyObject *emitter_end_loan(Emitter *self, PyObject *args);

/* pool_writer.c */
/* Each is false with errno set. */
bool pool_writer_reserve(PoolWriter *self, u64 pool_size);
bool pool_writer_prepare(PoolWriter *self, u32 slot);
bool pool_writer_disarm_loan(PoolWriter *self, u32 slot);
Region *pool_writer_lend(PoolWriter *self, u32 slot, u64 size, PyObject *borrower);
/* For when its slots may soon be emptied. */
void pool_writer_part_from_loans(PoolWriter *self);
/* Ends a slot's filling or loan. One with a payload goes to the back of the order, and another to the front. */
void pool_writer_put_back(PoolWriter *self, u32 slot, bool has_payload);
