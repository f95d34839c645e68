// SPDX-License-Identifier: GPL-2.0

#define DEFINE_SHIMS
#include "bindings.h"
