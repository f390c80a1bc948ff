/* What the host shares with Python. host.py mirrors this type, field for field. */
#ifndef PASSIVENET_HOST_H
#define PASSIVENET_HOST_H

#include <stdint.h>

#define MOST_ARGUMENTS 12 /* of fmi3InstantiateCoSimulation */

/* The start of the shared memory. */
typedef struct {
    void *base, *trace, *program, *find; /* the last two are for and of GetProcAddress */
    void *function;
    union {
        uint64_t integer;
        double real;
    } arguments[MOST_ARGUMENTS];
    uint64_t result;
    uint32_t error;     /* GetLastError after the call */
    uint32_t exception; /* the one that ended the host */
    uint32_t dialog;    /* whether a dialog box ended it */
    char detail[1024];  /* the dialog's text, or what the exception says is missing */
} Exchange;

extern Exchange *exchange;

void watch_for_failures(void);

#endif
