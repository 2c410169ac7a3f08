/* Emitter: setting up and shutting. The path of one publish is in publish.c. */
#include "emitter.h"

#include <structmember.h>

/* The generation of a publisher whose route never changes. */
static const _Atomic u64 constant_generation;

static PyObject *emitter_open(Emitter *self, PyObject *args, PyObject *kwargs)
{
    static char *names[] = {"registry", "counter", "publisher_id", "names", "topic_size", "severity", "max_payload",
                            "declared", "encode_declared", "follows_routes", "waits", "patient", "block_timeout", "store",
                            "pool", NULL};
    Mapping *registry;
    PyObject *all_names, *declared, *encode_declared, *block_timeout, *store, *pool;
    unsigned int counter;
    unsigned char topic_size, severity;
    int follows_routes, waits, patient;
    struct registry_header *header;
    if (!PyArg_ParseTupleAndKeywords(args, kwargs, "O!IKSbbKOOpppOOO", names, &MappingType, &registry, &counter,
                                     &self->last.publisher_id, &all_names, &topic_size, &severity, &self->max_payload,
                                     &declared, &encode_declared, &follows_routes, &waits, &patient, &block_timeout, &store,
                                     &pool) ||
        !parse_timeout(block_timeout, &self->patience.timeout) ||
        !(header = mapping_as(registry, sizeof *header, true)))
        return NULL;
    Py_ssize_t source_size = PyBytes_GET_SIZE(all_names) - topic_size;
    if (self->names || counter >= MAX_PUBLISHERS || source_size < 0 || source_size > MAX_NAME ||
        (store != Py_None && !Py_IS_TYPE(store, &MappingType)) ||
        (pool != Py_None && (store != Py_None || !Py_IS_TYPE(pool, &PoolWriterType)))) {
        PyErr_SetString(hooks.argument_error, "use Bus.publisher to make a publisher");
        return NULL;
    }
    if (store != Py_None) {
        struct retained_page *page = mapping_as((Mapping *)store, sizeof *page, true);
        if (!page)
            return NULL;
        self->store = (Mapping *)Py_NewRef(store);
        self->retained = (struct retained){page, self->max_payload, -1};
    }
    self->last.topic_size = topic_size;
    self->last.source_size = (u8)source_size;
    self->last.flags = (u8)((severity & RECORD_SEVERITY) | (self->store ? RECORD_RETAINS : 0) | (patient ? RECORD_PATIENT : 0));
    self->patience.kind = patient ? PATIENCE_ALWAYS : waits ? PATIENCE_IF_ASKED : PATIENCE_NONE;
    self->generation = follows_routes ? &header->generation : &constant_generation;
    self->counter = &header->counters[counter];
    self->registry = (Mapping *)Py_NewRef(registry);
    self->declared = Py_NewRef(declared);
    self->encode_declared = Py_NewRef(encode_declared);
    if (pool != Py_None) {
        self->pool = (PoolWriter *)Py_NewRef(pool);
        self->last.flags |= RECORD_POOLED;
    }
    self->names = Py_NewRef(all_names);
    return mark_open(self) ? Py_NewRef(Py_None) : NULL;
}

static PyObject *emitter_set_route(Emitter *self, PyObject *args)
{
    Route *route;
    if (!PyArg_ParseTuple(args, "O!K", &RouteType, &route, &self->routed))
        return NULL;
    if (self->registry)
        Py_XSETREF(self->route, (Route *)Py_NewRef(route));
    Py_RETURN_NONE;
}

/* A publish that another thread has numbered goes out whole. */
static void see_last_out(Emitter *self)
{
    while (writers_in_demand && self->is_storing)
        let_others_finish();
    emitter_send_stored(self);
    if (self->route) {
        route_settle(self->route);
        store_relaxed(self->counter, self->last.seq);
    }
}

static void let_go(Emitter *self)
{
    if (self->pool)
        pool_writer_part_from_loans(self->pool);
    self->generation = &constant_generation;
    Py_CLEAR(self->unsent);
    Py_CLEAR(self->route);
    Py_CLEAR(self->store);
    Py_CLEAR(self->pool);
    Py_CLEAR(self->registry);
}

static PyObject *emitter_shut(Emitter *self, PyObject *args)
{
    PyObject *reason;
    int inherited;
    if (!PyArg_ParseTuple(args, "Up", &reason, &inherited))
        return NULL;
    Py_XSETREF(self->closed, Py_NewRef(reason));
    if (!inherited)
        see_last_out(self);
    let_go(self);
    Py_RETURN_NONE;
}

static void emitter_dealloc(Emitter *self)
{
    let_go(self);
    Py_XDECREF(self->names);
    Py_XDECREF(self->declared);
    Py_XDECREF(self->encode_declared);
    ClosableType.tp_dealloc((PyObject *)self);
}

static PyMethodDef emitter_methods[] = {
    {"publish", METHOD(emitter_publish), METH_FASTCALL | METH_KEYWORDS, NULL},
    {"publish_encoded", METHOD(emitter_publish_encoded), METH_VARARGS, NULL},
    {"report_missed", METHOD(emitter_report_missed), METH_O, NULL},
    {"clear", METHOD(emitter_clear), METH_NOARGS, NULL},
    {"reserve_pool", METHOD(emitter_reserve_pool), METH_O, NULL},
    {"lend", METHOD(emitter_lend), METH_VARARGS, NULL},
    {"end_loan", METHOD(emitter_end_loan), METH_VARARGS, NULL},
    {"open", METHOD(emitter_open), METH_VARARGS | METH_KEYWORDS, NULL},
    {"set_route", METHOD(emitter_set_route), METH_VARARGS, NULL},
    {"shut", METHOD(emitter_shut), METH_VARARGS, NULL},
    {0},
};

static PyMemberDef emitter_members[] = {
    {"seq", T_ULONGLONG, offsetof(Emitter, last.seq), READONLY, NULL},
    {"last_stamp", T_ULONGLONG, offsetof(Emitter, last.stamp), READONLY, NULL},
    {"store_file", T_INT, offsetof(Emitter, retained.file), 0, NULL},
    {0},
};

static PyObject *get_pool_size(Emitter *self, void *Py_UNUSED(closure))
{
    return PyLong_FromUnsignedLongLong(self->pool ? self->pool->pool_size : 0);
}

static PyGetSetDef emitter_getters[] = {
    {"pool_size", (getter)get_pool_size, NULL, NULL, NULL},
    {0},
};

PyTypeObject EmitterType = {
    PyVarObject_HEAD_INIT(NULL, 0)
    .tp_name = "shmbus.native._core.Emitter",
    .tp_base = &ClosableType,
    .tp_basicsize = sizeof(Emitter),
    .tp_flags = Py_TPFLAGS_BASETYPE,
    .tp_dealloc = (destructor)emitter_dealloc,
    .tp_methods = emitter_methods,
    .tp_getset = emitter_getters,
    .tp_members = emitter_members,
};
