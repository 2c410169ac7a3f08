/* Payloads that take more than a short copy out of the ring: those in a pool, and those that are large or hold arrays.
 *
 * A large copy lets go of the GIL. The inbox's other threads then wait their turn, and afterwards the ring is
 * checked to be where it was: if not, nothing has been taken, and the receive starts again.
 */
#include "inbox.h"

#define SMALLEST_WORTH_A_PIN 65536 /* to copy under; pinning costs a few system calls */
#define MAX_SHARE 8

struct copy {
    struct parts from;
    bool arranges; /* else it is copied as it is */
    u64 size;
};

static PyObject *make_room(Reader *reader, u64 size, bool as_region)
{
    PyObject *spare = reader->spare;
    reader->spare = NULL;
    if (spare && !PyBytes_CheckExact(spare) && as_region && ((Region *)spare)->capacity >= size)
        return ((Region *)spare)->size = size, spare;
    if (spare && (as_region || !PyBytes_CheckExact(spare)))
        Py_CLEAR(spare);
    return as_region ? (PyObject *)region_new(size) : reuse_bytes(&spare, size) ? spare : NULL;
}

static bool is_still_next(const Inbox *inbox, const Reader *reader, const struct reader *before)
{
    const struct reader *now = &reader->input.reader;
    bool is_read = false;
    for (size_t i = 0; i < inbox->merge.count; i++)
        is_read |= inbox->merge.inputs[i] == &reader->input;
    return is_read && !inbox->deserted && now->cursor == before->cursor && now->accounted == before->accounted;
}

static enum fetched copy_out(Inbox *inbox, Reader *reader, const struct copy *copy, bool as_region, PyObject **payload)
{
    if (!(*payload = make_room(reader, copy->size, as_region)))
        return FETCH_AGAIN;
    u8 *to = (u8 *)contents_of(*payload).start;
    struct reader before = reader->input.reader;
    inbox->is_copying = copy->size >= COPY_WITHOUT_GIL;
    PyThreadState *thread = leave_gil_for(copy->size);
    if (copy->arranges)
        arrange(&copy->from, FORM_ALIGNED, to, copy->size);
    else
        memcpy(to, copy->from.bytes.start, copy->size);
    regain_gil(thread);
    inbox->is_copying = false;
    if (!thread || is_still_next(inbox, reader, &before))
        return FETCH_DONE;
    Py_CLEAR(*payload);
    return FETCH_AGAIN;
}

/* Its pages make the next copy quicker, which may be what it takes to outrun the writer. */
static void keep_as_spare(Reader *reader, PyObject **payload)
{
    if (contents_of(*payload).size >= LARGE_COPY)
        Py_XSETREF(reader->spare, Py_NewRef(*payload));
    Py_CLEAR(*payload);
}

static enum fetched fetch_from_ring(Inbox *inbox, Reader *reader, const struct item *item, PyObject **payload)
{
    struct copy copy = {.from.bytes = {payload_in(item), item->record.payload_size}, .size = item->record.payload_size};
    if (!(item->record.flags & RECORD_RAW)) {
        struct extent extent = arrange(&copy.from, FORM_ALIGNED, NULL, 0);
        if ((copy.arranges = extent.elements >= copy.size / 2 || extent.elements >= SMALLEST_FETCHED))
            copy.size = extent.size;
    }
    enum fetched outcome = copy_out(inbox, reader, &copy, copy.arranges, payload);
    if (outcome != FETCH_DONE || reader_claim(&reader->input.reader, item))
        return outcome;
    if (reader->input.reader.drop_oldest)
        keep_as_spare(reader, payload);
    Py_CLEAR(*payload);
    return FETCH_OVERTAKEN;
}

/* Borrows the pool's reader, or None if the pool has gone. NULL if it has yet to be opened. */
static PyObject *find_pool(const Inbox *inbox, u64 id)
{
    PyObject *key = PyLong_FromUnsignedLongLong(id), *pool = key ? PyDict_GetItem(inbox->pools, key) : NULL;
    Py_XDECREF(key);
    return pool;
}

static bool read_ref(Reader *reader, const struct item *item, struct slot_ref *ref)
{
    *ref = (struct slot_ref){0};
    memcpy(ref, payload_in(item), min_u64(sizeof *ref, item->record.payload_size));
    return reader_claim(&reader->input.reader, item);
}

static bool was_torn(const Reader *reader, u64 pool)
{
    return pool == reader->torn[0] || pool == reader->torn[1];
}

static bool is_gone(const Reader *reader, PyObject *found, const struct slot_ref *ref)
{
    const PoolReader *pool = (PoolReader *)found;
    if (!Py_IS_TYPE(found, &PoolReaderType) || ref->slot >= pool->pool.slots || ref->size > pool->stride)
        return true;
    /* With no pin, the oldest payload is the one that it can never copy in time. */
    bool is_hopeless = reader->torn[1] && was_torn(reader, ref->pool) && ref->serial < load_relaxed(&pool->pool.shared->newest);
    return is_hopeless || !pool_holds(&pool->pool, ref);
}

kept_apart u64 fetch_skip_gone(const Inbox *inbox, Reader *reader)
{
    u64 count = 0;
    struct slot_ref ref;
    PyObject *pool;
    for (struct item item; reader_peek(&reader->input.reader, &item) == PEEK_RECORD; count += item.missed) {
        if (!(item.record.flags & RECORD_POOLED) || !read_ref(reader, &item, &ref) || !(pool = find_pool(inbox, ref.pool)) ||
            !is_gone(reader, pool, &ref))
            break;
        item.missed++;
        reader_advance(&reader->input.reader, PEEK_OVERRUN, &item);
    }
    PyErr_Clear(); /* the rest get an overrun of their own */
    return count;
}

/* Shares go by topic, so restarting a publisher brings no more; and a bus has two, so nor does subscribing anew. */
static bool has_its_share(const Inbox *inbox, const Origin *origin, const PoolReader *pool, u32 wanted)
{
    u32 slots = pool->pool.slots;
    u64 share = min_u64(slots / 4 + 1, MAX_SHARE), own = 0, others = 0;
    for (const Region *each = regions_in_slots; each; each = each->next)
        if (each->bus == inbox->pools && PyUnicode_Compare(each->origin->topic, origin->topic) == 0)
            own += each->origin->subscription_id == origin->subscription_id;
    for (u32 slot = 0; slot < slots; slot++)
        others += slot != wanted && pool->pins[slot];
    return own >= share || others >= 2 * share;
}

static enum fetched fetch_from_slot(Inbox *inbox, Reader *reader, PoolReader *pool, const struct slot_ref *ref,
                                    Origin *origin, bool raw, PyObject **payload)
{
    bool views = reader->views && !has_its_share(inbox, origin, pool, ref->slot);
    Region *pinned = views || ref->size >= SMALLEST_WORTH_A_PIN ? pool_reader_pin(pool, ref) : NULL;
    if (PyErr_Occurred())
        return FETCH_AGAIN;
    if (pinned && views) {
        pinned->origin = (Origin *)Py_NewRef(origin);
        pinned->bus = Py_NewRef(inbox->pools);
        *payload = (PyObject *)pinned;
        return FETCH_DONE;
    }
    struct copy copy = {.from.bytes = {pool_reader_slot(pool, ref->slot), ref->size}, .size = ref->size};
    enum fetched outcome = copy_out(inbox, reader, &copy, reader->views || !raw, payload);
    if (outcome == FETCH_DONE && !pool_holds(&pool->pool, ref)) {
        keep_as_spare(reader, payload);
        reader->torn[1] = reader->torn[0];
        reader->torn[0] = ref->pool;
        outcome = FETCH_GONE;
    } else if (outcome == FETCH_DONE && reader->views) {
        ((Region *)*payload)->readonly = true;
    }
    Py_XDECREF(pinned);
    return outcome;
}

static enum fetched fetch_pooled(Inbox *inbox, Reader *reader, const struct item *item, Origin *origin, PyObject **payload)
{
    struct slot_ref ref;
    if (!read_ref(reader, item, &ref))
        return FETCH_OVERTAKEN;
    PyObject *found = find_pool(inbox, ref.pool);
    if (!found)
        return inbox->unopened_pool = ref.pool, FETCH_UNOPENED;
    if (is_gone(reader, found, &ref))
        return FETCH_GONE;
    PoolReader *pool = (PoolReader *)Py_NewRef(found);
    origin->slots = pool->pool.slots;
    origin->pool_size = pool->pool_size;
    enum fetched outcome = fetch_from_slot(inbox, reader, pool, &ref, origin, item->record.flags & RECORD_RAW, payload);
    if (outcome == FETCH_DONE && was_torn(reader, ref.pool))
        reader->torn[0] = reader->torn[1] = 0;
    Py_DECREF(pool);
    return outcome;
}

kept_apart enum fetched fetch(Inbox *inbox, Reader *reader, const struct item *item, Occurrence **copied)
{
    PyObject *payload = NULL;
    Origin *origin = (Origin *)Py_XNewRef(reader_origin(reader, item));
    if (!origin)
        return PyErr_Occurred() ? FETCH_AGAIN : FETCH_OVERTAKEN;
    Py_INCREF(reader);
    enum fetched outcome = item->record.flags & RECORD_POOLED ? fetch_pooled(inbox, reader, item, origin, &payload)
                                                              : fetch_from_ring(inbox, reader, item, &payload);
    if (outcome == FETCH_DONE && !(*copied = occurrence_new((Origin *)Py_NewRef(origin), &item->record, payload)))
        outcome = FETCH_AGAIN;
    Py_DECREF(origin);
    Py_DECREF(reader);
    return outcome;
}
